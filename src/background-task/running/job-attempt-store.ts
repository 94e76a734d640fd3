import { ChunkLog } from '../storage/chunk-log.js';
import {
  recordOf,
  type JobQueue,
  type RunRecord,
  type TaskJob,
} from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import type { AttemptStore } from './attempt-context.js';

/** Keeps an attempt's writes with its job. */
export class JobAttemptStore implements AttemptStore {
  readonly record: RunRecord;
  private lastIndex?: number;

  constructor(
    private readonly job: TaskJob,
    private readonly queue: JobQueue,
    private readonly maxChunks: number,
  ) {
    this.record = recordOf(job);
  }

  save(record: RunRecord): Promise<void> {
    this.job.progress = record;
    return answered(this.queue.updateJobProgress(String(this.job.id), record));
  }

  async addChunk(text: string): Promise<void> {
    const log = new ChunkLog(this.queue, String(this.job.id));
    const index = (this.lastIndex ?? (await log.lastIndex())) + 1;
    this.lastIndex = undefined; // unknown if the write fails
    await log.append(index, text, this.maxChunks);
    this.lastIndex = index;
  }
}
