import { Injectable, Logger } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import type { CallKind } from './http-calls.dto.js';
import {
  HttpCallsRepository,
  type HourlyCount,
} from './http-calls.repository.js';

const HOUR_MS = 3_600_000;
const RETENTION_MS = 90 * 24 * HOUR_MS;
const FLUSH_EVERY_MS = 1000;
const ROWS_PER_INSERT = 1000;
/** While the database is away, calls that would need a further row go uncounted. */
const MAX_PENDING_ROWS = 50_000;

/** Adds calls up in memory, and writes the sums out each second and at shutdown. */
@Injectable()
export class CallCounts {
  private readonly logger = new Logger('CallCounts');
  private readonly pending = new Map<string, HourlyCount>();
  private flushing?: Promise<void>;
  private failing = false;
  private prunedAt = 0;

  constructor(
    private readonly repository: HttpCallsRepository,
    lifetime: ApplicationLifetime,
  ) {
    const timer = setInterval(() => void this.flush(), FLUSH_EVERY_MS).unref();
    lifetime.onShutdown('flush', async () => {
      clearInterval(timer);
      await this.flushing; // it does not have the latest calls
      await this.flush();
    });
  }

  add(kind: CallKind): void {
    const hour = Math.floor(Date.now() / HOUR_MS);
    const { client, host, method, route, statusClass } = kind;
    const key = `${hour}\n${client}\n${host}\n${method}\n${route}\n${statusClass}`;
    const row = this.pending.get(key);
    if (row) row.count++;
    else if (this.pending.size < MAX_PENDING_ROWS)
      this.pending.set(key, {
        ...kind,
        hour: new Date(hour * HOUR_MS),
        count: 1,
      });
  }

  /** Never rejects: what could not be written is kept for the next time. */
  private flush(): Promise<void> {
    return (this.flushing ??= this.write()
      .then(
        () => void (this.failing = false),
        (error: unknown) => {
          if (!this.failing)
            this.logger.warn(`Cannot write call counts: ${messageOf(error)}`);
          this.failing = true;
        },
      )
      .finally(() => (this.flushing = undefined)));
  }

  private async write(): Promise<void> {
    if (this.pending.size === 0) return;
    // Every process locks the rows in the same order, so that no two deadlock.
    const entries = [...this.pending].sort(([a], [b]) => (a < b ? -1 : 1));
    while (entries.length > 0) {
      const batch = entries.splice(0, ROWS_PER_INSERT);
      const written = batch.map(([, row]) => ({ ...row }));
      await this.repository.add(written);
      // Calls that ended during the write stay pending.
      for (const [index, [key, row]] of batch.entries()) {
        row.count -= written[index].count;
        if (row.count === 0) this.pending.delete(key);
      }
    }
    if (Date.now() - this.prunedAt < HOUR_MS) return;
    await this.repository.removeBefore(new Date(Date.now() - RETENTION_MS));
    this.prunedAt = Date.now();
  }
}
