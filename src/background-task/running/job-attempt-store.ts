import { setTimeout as delay } from 'node:timers/promises';
import { detached } from '../../scope/index.js';
import type { StepStore } from '../steps/step-store.js';
import { ChunkLog } from '../storage/chunk-log.js';
import {
  recordOf,
  type JobQueue,
  type RunRecord,
} from '../storage/envelope.js';
import type { Jobs } from '../storage/jobs.js';
import { QueueUnavailableError } from '../task.errors.js';
import type { AttemptStore } from './attempt-context.js';
import type { JobLock } from './job-lock.js';

/** After an outage, the connection that claims jobs can be back this much sooner than the connection for these writes. */
const RECONNECT_MS = 2000;
const RETRY_MS = 100;

/** Keeps an attempt's writes with its job. */
export class JobAttemptStore implements AttemptStore {
  readonly record: RunRecord;
  private lastIndex?: number;

  constructor(
    private readonly lock: JobLock,
    private readonly jobs: Jobs,
    private readonly queue: JobQueue,
    private readonly maxChunks: number,
    readonly steps: () => StepStore,
  ) {
    this.record = recordOf(lock.job);
  }

  /** The server checks the lock too, so a save that arrives late cannot overwrite the next attempt's checkpoint. */
  save(record: RunRecord): Promise<void> {
    const { job } = this.lock;
    job.progress = record;
    return patiently(async () => {
      this.lock.assertHeld();
      if (!(await detached(() => this.jobs.saveRecord(job, record))))
        throw this.lock.lose();
    });
  }

  async addChunk(text: string): Promise<void> {
    const log = new ChunkLog(this.queue, String(this.lock.job.id));
    const index =
      (this.lastIndex ?? (await patiently(() => log.lastIndex()))) + 1;
    this.lastIndex = undefined; // unknown if the write fails
    await patiently(async (again) => {
      this.lock.assertHeld();
      if (!again || (await log.lastIndex()) < index)
        await log.append(index, text, this.maxChunks);
    });
    this.lastIndex = index;
  }
}

async function patiently<T>(work: (again: boolean) => Promise<T>): Promise<T> {
  const until = Date.now() + RECONNECT_MS;
  for (let again = false; ; again = true) {
    try {
      return await work(again);
    } catch (error) {
      if (!(error instanceof QueueUnavailableError) || Date.now() > until)
        throw error;
      await delay(RETRY_MS);
    }
  }
}
