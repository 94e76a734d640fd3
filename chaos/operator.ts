import { setTimeout as delay } from 'node:timers/promises';
import {
  isFinal,
  type BulkProgress,
  type TaskInfo,
} from '../src/background-task/index.js';
import type { Api } from './api.js';
import { now } from './clock.js';
import type { BulkRetry, Ledger } from './ledger.js';
import { untilNone } from './until.js';
import { REFUSAL } from './upstream.js';

/** An admin, who acts through the routes under `/v1`. */
export class Operator {
  constructor(
    private readonly api: Api,
    private readonly ledger: Ledger,
  ) {}

  async pauseDuring(fault: () => Promise<unknown>): Promise<void> {
    await this.api.insist('POST', '/v1/queues/tasks/pause');
    const from = now();
    await fault();
    this.ledger.pauses.push({ from, to: now() });
    await this.api.insist('POST', '/v1/queues/tasks/resume');
  }

  /** Mends the upstream, and retries all that it has refused while `fault` strikes. */
  async retryRefused(fault: () => Promise<unknown>): Promise<void> {
    const { ledger } = this;
    const refused = ledger
      .readSightings()
      .filter(({ event, error }) => event === 'alert' && error === REFUSAL);
    const labels = new Set(refused.map(({ label }) => label));
    const retry: BulkRetry = { at: now(), labels };
    ledger.retry = retry;
    for (const [id, { state }] of ledger.outcomes)
      if (state === 'failed' || state === 'cancelled')
        ledger.outcomes.delete(id);

    const { id } = await this.api.insist<TaskInfo>('POST', '/v1/tasks/retry', {
      body: { error: REFUSAL },
    });
    await delay(50); // so that it has begun
    await fault();
    await untilNone(async () => {
      const task = await this.api.insist<TaskInfo>('GET', `/v1/tasks/${id}`);
      retry.state = task.state;
      retry.progress = task.progress as BulkProgress;
      return isFinal(task.state) ? 0 : labels.size + 1 - retry.progress.done;
    });
  }
}
