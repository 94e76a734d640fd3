import { setTimeout as delay } from 'node:timers/promises';
import type { Api } from './api.js';
import { now } from './clock.js';
import type { Deletion, Ledger } from './ledger.js';
import { untilNone } from './until.js';

const REPEAT_MS = 700;

/** An admin who deletes tasks while the faults go on. */
export class Deleter {
  private readonly pending = new Set<string>();

  constructor(
    private readonly api: Api,
    private readonly ledger: Ledger,
  ) {}

  /** Asks at once, when the task is unfinished, and then again until the task is gone. */
  async delete(label: string, id: string): Promise<void> {
    const deletion: Deletion = { statuses: [], acknowledgedAt: Infinity };
    this.ledger.deletions.set(label, deletion);
    this.pending.add(id);
    while (this.pending.has(id)) {
      const { status } = await this.api.send('DELETE', `/v1/tasks/${id}`);
      deletion.statuses.push(status);
      if (status === 204) deletion.acknowledgedAt = now();
      if (status === 204 || status === 404) this.pending.delete(id);
      else await delay(REPEAT_MS);
    }
  }

  /** Waits for the deletions that are under way, and gives up those that do not come about. */
  async finish(): Promise<void> {
    await untilNone(() => this.pending.size);
    this.pending.clear();
  }
}
