import { FailureStreak } from '../common/index.js';
import type { ApplicationLifetime } from '../scope/index.js';

const FLUSH_EVERY_MS = 1000;
const PRUNE_EVERY_MS = 3_600_000;
const ROWS_PER_INSERT = 1000;
/**
 * Bounds the memory used while the database is down. An event that would need a further row is not
 * counted.
 */
const MAX_PENDING_ROWS = 50_000;

/** A table of counts that all processes add to. */
export interface TallyStore<Row> {
  add(rows: Row[]): Promise<void>;
  removeBefore(time: Date): Promise<void>;
}

/** Adds events up in memory, and writes the sums out each second and at shutdown. */
export class Tally<Row extends { count: number }> {
  private readonly pending = new Map<string, Row>();
  private flushing?: Promise<void>;
  private readonly streak: FailureStreak;
  private prunedAt = 0;

  constructor(
    what: string,
    private readonly store: TallyStore<Row>,
    private readonly retentionMs: number,
    lifetime: ApplicationLifetime,
  ) {
    this.streak = new FailureStreak(new.target.name, `Cannot write ${what}`);
    const timer = setInterval(() => void this.flush(), FLUSH_EVERY_MS).unref();
    lifetime.onShutdown('flush', async () => {
      clearInterval(timer);
      // A flush that is under way lacks the latest events, so another one follows it.
      await this.flushing;
      await this.flush();
    });
  }

  /** Counts one event in the row that `key` stands for. */
  protected count(key: string, createRow: () => Omit<Row, 'count'>): void {
    const row = this.pending.get(key);
    if (row) row.count++;
    else if (this.pending.size < MAX_PENDING_ROWS)
      this.pending.set(key, { ...createRow(), count: 1 } as Row);
  }

  /** Never rejects. Counts that could not be written are kept for the next flush. */
  private flush(): Promise<void> {
    return (this.flushing ??= this.streak
      .watch(this.write())
      .finally(() => (this.flushing = undefined)));
  }

  private async write(): Promise<void> {
    if (this.pending.size === 0) return;
    // Every process locks the rows in the same order, so that no two deadlock.
    const entries = [...this.pending].sort(([a], [b]) => (a < b ? -1 : 1));
    while (entries.length > 0) {
      const batch = entries.splice(0, ROWS_PER_INSERT);
      const written = batch.map(([, row]) => ({ ...row }));
      await this.store.add(written);
      // Events that came during the write stay pending.
      for (const [index, [key, row]] of batch.entries()) {
        row.count -= written[index].count;
        if (row.count === 0) this.pending.delete(key);
      }
    }
    if (Date.now() - this.prunedAt < PRUNE_EVERY_MS) return;
    await this.store.removeBefore(new Date(Date.now() - this.retentionMs));
    this.prunedAt = Date.now();
  }
}
