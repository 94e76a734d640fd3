import { Injectable, Logger } from '@nestjs/common';
import type { TaskJob } from '../storage/envelope.js';
import { cancelReasonOf, type Hold } from '../storage/holds/hold.js';
import { gathered } from '../storage/gathered.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import { QueueBackend } from '../storage/queue-backend.js';
import type { Run } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';

const FIELDS: (keyof Found)[] = ['id', 'stage', 'round', 'endedAt', 'run'];
type Found = Pick<Hold, 'id' | 'stage' | 'round' | 'endedAt' | 'run'>;

/** A job whose task has ended before. The worker stores this outcome again and runs nothing. */
export type PastOutcome = { result: string } | { error: string };

/**
 * Keeps the order of a key when Redis goes back to an older state, after a restore or a failover to a
 * replica that lagged. Redis then hands out jobs that have ended since, while later tasks of their
 * keys have run or are running. The task's hold in PostgreSQL still has the truth, so a worker reads
 * the hold before it runs such a job.
 */
@Injectable()
export class RollbackCheck {
  private readonly logger = new Logger('BackgroundTask');
  /** Jobs that are claimed together share one query. */
  private readonly holdsWith = gathered((ids: string[]) =>
    answered(this.holds.findFields(ids, FIELDS)),
  );

  constructor(
    private readonly holds: Holds,
    private readonly jobs: Jobs,
    private readonly backend: QueueBackend,
  ) {}

  /** A queue in PostgreSQL goes back together with the holds, and a task with no key or series has no order to keep. */
  appliesTo({ data }: TaskJob, task: TaskDefinition): boolean {
    if (this.backend.transactional || !data.round) return false;
    return Boolean(data.keyed ?? data.tick ?? task.options.debounce);
  }

  async check(job: TaskJob): Promise<'run' | 'wait' | PastOutcome> {
    const id = String(job.id);
    const hold = (await this.holdsWith(id)).find((each) => each.id === id);
    // An unfinished hold that is not released in the job's round means that the task has been retried. The
    // job waits until that retry is delivered to it.
    if (hold && !hold.endedAt)
      return hold.stage === 'released' && hold.round === job.data.round
        ? 'run'
        : 'wait';

    this.logger.warn(
      `${job.name} had ended before Redis went back to an older state, so it does not run again`,
      { taskId: id },
    );
    // Only the hold of a task that succeeded is removed at its end. Its result was in Redis alone.
    const run: Partial<Run> = JSON.parse(hold?.run ?? '{}');
    if (!hold || hold.stage === 'succeeded')
      return { result: run.result ?? 'null' };
    if (hold.stage === 'failed') return { error: run.error ?? 'Error: Failed' };
    const cancel = { reason: cancelReasonOf(), at: Date.now() };
    await this.jobs.setFlags(job.queueName, [id], { cancel });
    return 'wait';
  }
}
