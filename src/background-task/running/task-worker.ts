import { ConnectionClosedError, Worker } from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import type { Envelope } from '../storage/envelope.js';

const RETRY_MS = 250;

type Base = Worker<Envelope, string>;

/** BullMQ's worker, made to keep the outcome of an attempt through trouble with the server. */
export class TaskWorker extends Worker<Envelope, string> {
  /** On PostgreSQL it would be an hour, which one lost notification would make a task wait. */
  override get maximumBlockTimeout(): number {
    return 5;
  }

  protected override handleCompleted(
    ...outcome: Parameters<Base['handleCompleted']>
  ): ReturnType<Base['handleCompleted']> {
    return this.record(() => super.handleCompleted(...outcome));
  }

  protected override handleFailed(
    ...outcome: Parameters<Base['handleFailed']>
  ): ReturnType<Base['handleFailed']> {
    return this.record(() => super.handleFailed(...outcome));
  }

  /**
   * BullMQ stops trying once it is closing, and files a success that it cannot record as a failure.
   * Here an outage is waited out. After any other error the job's lock runs out, and it runs again.
   */
  private async record<T>(write: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await write();
      } catch (error) {
        this.emit('error', Object(error));
        // No next job, which BullMQ's own methods also answer, though their types do not say so.
        if (!(error instanceof ConnectionClosedError)) return undefined as T;
        await delay(RETRY_MS, undefined, { ref: false });
      }
    }
  }
}
