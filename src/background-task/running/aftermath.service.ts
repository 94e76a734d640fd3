import { Injectable } from '@nestjs/common';
import { WakeUps } from '../control/wake-ups.service.js';
import { KEYED_VERSION, type TaskJob } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { fromJob } from '../storage/stored-task.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { endingOf } from '../waiting/endings.service.js';

/** What a worker does as a job leaves its hands. An ordinary task's success costs nothing here. */
@Injectable()
export class Aftermath {
  constructor(
    private readonly jobs: Jobs,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    private readonly wakeUps: WakeUps,
  ) {}

  ofSuccess(job: TaskJob, returnvalue: string): void {
    if (!job.data.round) return;
    Object.assign(job, { returnvalue, finishedOn: Date.now() });
    this.dispatcher.report(endingOf(fromJob(job, 'completed')));
  }

  /**
   * Notes that a delay to come is meant: see `Marks.look`. A keyed job is guarded before its last failure
   * shows, since a retry by a process of version 1 writes back the envelope that it has read.
   */
  async beforeAnyOther(job: TaskJob, ends: boolean): Promise<void> {
    const { id = '', queueName, data, attemptsStarted: look } = job;
    if (data.v === 1 && !data.round) return; // one with a hold may yet be raised to version 2
    const marks = ends && data.keyed ? { look, v: KEYED_VERSION } : { look };
    await this.jobs.mark(queueName, [id], marks);
  }

  /** A cancel or a `runNow` that came while the worker had the job could only leave a mark. */
  async ofAnyOther(job: TaskJob): Promise<void> {
    const { id = '', queueName: queue } = job;
    if (job.finishedOn && !job.data.round) return;
    let [stored] = await this.jobs.read(queue, [id]);
    if (!stored) return;
    const { cancel, wakeUp, round } = stored.data;
    if (cancel && !stored.finishedOn) {
      await this.delivery.withdraw(queue, [id], cancel.reason);
      [stored = stored] = await this.jobs.read(queue, [id]);
    } else if (wakeUp !== job.data.wakeUp && stored.place === 'delayed') {
      await this.wakeUps.wakeJobs(queue, [id]);
    }
    if (round) this.dispatcher.report(endingOf(fromJob(stored, stored.place)));
  }

  /** Whether `runNow` has come since the worker took the job. */
  async wasWoken({ id = '', queueName, data }: TaskJob): Promise<boolean> {
    const [stored] = await this.jobs.read(queueName, [id]).catch(() => []);
    return stored !== undefined && stored.data.wakeUp !== data.wakeUp;
  }
}
