import { Injectable } from '@nestjs/common';
import { WakeUps } from '../control/wake-ups.service.js';
import type { TaskJob } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { fromJob } from '../storage/stored-task.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { endingOf } from '../waiting/endings.service.js';

/**
 * What a worker does around storing a job's outcome. It reports the end of a task that has a hold to the
 * dispatcher, and carries out a cancel or a `runNow` that came during the run. An ordinary task's success
 * costs nothing here.
 */
@Injectable()
export class OutcomeReporter {
  constructor(
    private readonly jobs: Jobs,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    private readonly wakeUps: WakeUps,
  ) {}

  afterSuccess(job: TaskJob, returnvalue: string, isFollowed: boolean): void {
    if (!job.data.round && !isFollowed) return;
    Object.assign(job, { returnvalue, finishedOn: Date.now() });
    this.dispatcher.report(endingOf(fromJob(job, 'completed')));
  }

  /**
   * A worker of the starter's previous version runs a delayed job of envelope version 2 early, unless the job's flag
   * `look` equals its `attemptsStarted`. So during a rolling deploy a snooze or a backoff holds only with that flag.
   */
  async beforeDelay({
    id = '',
    queueName,
    data,
    attemptsStarted,
  }: TaskJob): Promise<void> {
    if (data.v > 1)
      await this.jobs.setFlags(queueName, [id], { look: attemptsStarted });
  }

  /** After a failure, or after the job was put back. A cancel or a `runNow` during the run could only set a flag, and is carried out now. */
  async afterOtherOutcome(job: TaskJob): Promise<void> {
    const { id = '', queueName: queue } = job;
    let [stored] = await this.jobs.read(queue, [id]);
    if (!stored) return;
    const { cancel, wakeUp } = stored.data;
    if (cancel && !stored.finishedOn) {
      await this.delivery.cancelJobs(queue, [id], cancel.reason);
      [stored = stored] = await this.jobs.read(queue, [id]);
    } else if (wakeUp !== job.data.wakeUp && stored.place === 'delayed') {
      await this.wakeUps.wakeJobs(queue, [id]);
    }
    if (stored.data.round || stored.data.followed)
      this.dispatcher.report(endingOf(fromJob(stored, stored.place)));
  }

  /** Whether `runNow` was called since the worker claimed the job. */
  async wasWoken({ id = '', queueName, data }: TaskJob): Promise<boolean> {
    const [stored] = await this.jobs.read(queueName, [id]).catch(() => []);
    return stored !== undefined && stored.data.wakeUp !== data.wakeUp;
  }
}
