import { Worker, type WorkerOptions } from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import type { Claims, Request, Round } from '../storage/claims.js';
import type { Envelope, TaskJob } from '../storage/envelope.js';
import { isQueueOutage } from '../storage/outage.js';
import type { QueueBackend } from '../storage/queue-backend.js';
import { LockLostError } from '../task.errors.js';
import type { Aftermath } from './aftermath.service.js';
import { WorkerHealth } from './worker-health.js';

const RETRY_MS = 250;
const SECOND_LOOK_MS = 50;
const SECOND_LOOKS_APART_MS = 250;

/** Thrown to give a job back without using an attempt: to the front of the line, or for so long. */
export class PutBack extends Error {
  constructor(
    readonly delayMs?: number,
    /** An error to show meanwhile. */
    readonly failedReason?: string,
  ) {
    super('The job is put back');
  }
}

/** BullMQ's worker, made to record successes together, and to keep an outcome through trouble with the server. */
export class TaskWorker extends Worker<Envelope, string> {
  /** The slots that tasks have lent while they wait for others. */
  lent = 0;
  private readonly claims: Claims;
  private secondLookAt = 0;
  private readonly health = new WorkerHealth();
  /** When the claim of each job was sent. Its lock is counted from then. */
  private readonly claimedAt = new WeakMap<TaskJob, number>();
  private attemptsRunning = 0;

  constructor(
    name: string,
    private readonly runJob: (
      job: TaskJob,
      claimedAt: number,
    ) => Promise<string>,
    options: WorkerOptions,
    server: QueueBackend,
    private readonly aftermath: Aftermath,
  ) {
    // BullMQ wants a processor, but `processJob` below never calls it.
    super(name, async () => '', options);
    this.claims = server.claimsOf(name, options, this.backend);
  }

  /** On PostgreSQL it would be an hour, which one lost notification would make a task wait. */
  override get maximumBlockTimeout(): number {
    return 5;
  }

  get canTakeWork(): boolean {
    return this.health.canTakeWork(this.attemptsRunning >= this.concurrency);
  }

  /** Runs one more task at a time, or with -1 one fewer again. */
  lend(step: 1 | -1): void {
    this.lent += step;
    this.concurrency += step;
    // With every slot taken, BullMQ's loop sleeps until a job ends. Its own `resume` wakes it so.
    Object(this).mainLoopQueue?.add(Promise.resolve());
  }

  /** Resolves with the slot's next job, if it has got one. */
  override async processJob(
    job: TaskJob,
    token: string,
    hasRoom = (): boolean => true,
  ): Promise<TaskJob | undefined> {
    const mayGoOn = (): boolean => hasRoom() && !this.closing;
    // The loop asks again by itself, but not while it waits for a job that a limit holds back.
    const next = async (): Promise<TaskJob | undefined> =>
      mayGoOn() ? this.moveToActive(token).catch(() => undefined) : undefined;
    let result: string;
    try {
      result = await this.attempt(job);
    } catch (error) {
      // The stall check queues the job again and counts that, so a task that always hangs comes to an end.
      if (error instanceof LockLostError) return next();
      const ends = !(error instanceof PutBack) && job.opts.attempts === 0;
      await this.record(async () => {
        await this.aftermath.beforeAnyOther(job, ends);
        await (error instanceof PutBack
          ? this.putBack(job, error)
          : job.moveToFailed(Object(error), token, false));
      });
      await this.record(() => this.aftermath.ofAnyOther(job));
      return next();
    }
    if (job.opts.removeOnComplete) {
      await this.record(() => job.moveToCompleted(result, token, false));
      return next();
    }

    const { id = '' } = job;
    const attempts = ++job.attemptsMade;
    let wantsNext = false;
    const round = await this.record(() => {
      wantsNext = mayGoOn();
      return this.ask({ token, id, result, attempts, next: wantsNext });
    });
    if (!round?.done.includes(id)) {
      if (round)
        this.emit('error', new Error(`The lock on the job ${id} was lost`));
      return undefined;
    }
    this.aftermath.ofSuccess(job, result);
    return wantsNext ? this.jobOf(round, token) : undefined;
  }

  protected override async moveToActive(token: string): Promise<TaskJob> {
    return this.jobOf(await this.ask({ token, next: true }), token);
  }

  private async attempt(job: TaskJob): Promise<string> {
    this.attemptsRunning++;
    try {
      return await this.runJob(job, this.claimedAt.get(job) ?? 0);
    } finally {
      if (this.attemptsRunning-- >= this.concurrency) this.health.expectClaim();
    }
  }

  private async ask(request: Request): Promise<Round & { sentAt: number }> {
    const sentAt = performance.now();
    try {
      const round = await this.claims.ask(request);
      this.health.expectClaim(round.limitedMs ?? 0);
      return { ...round, sentAt };
    } catch (error) {
      this.health.claimFailed();
      throw error;
    }
  }

  /** Nothing where there is none, which BullMQ's own methods also answer, though their types do not say so. */
  private async jobOf(
    { jobs, limitedMs, nextDue, sentAt }: Round & { sentAt: number },
    token: string,
  ): Promise<TaskJob> {
    const job = jobs.find((each) => each.token === token);
    if (job) Object(this).updateDelays();
    else if (limitedMs > 0) Object(this).updateDelays(limitedMs);
    else Object(this).updateDelays(0, this.nextLook(nextDue));
    const taken = await this.nextJobFromJobData(job, job?.id, token);
    if (taken) this.claimedAt.set(taken, sentAt);
    return taken;
  }

  /** A worker that finds nothing may have lost to one that puts the job back, and no signal is sure to tell it. */
  private nextLook(nextDue: number): number {
    const now = Date.now();
    if (now > this.secondLookAt + SECOND_LOOKS_APART_MS)
      this.secondLookAt = now + SECOND_LOOK_MS;
    if (this.secondLookAt <= now) return nextDue;
    return Math.min(nextDue || Infinity, this.secondLookAt);
  }

  private putBack(
    job: TaskJob,
    { delayMs, failedReason }: PutBack,
  ): Promise<unknown> {
    if (delayMs === undefined) return job.moveToWait(job.token);
    return this.backend.moveToDelayed(
      String(job.id),
      Date.now(),
      Math.ceil(delayMs),
      job.token,
      {
        skipAttempt: true,
        fieldsToUpdate: failedReason ? { failedReason } : undefined,
      },
    );
  }

  /**
   * BullMQ stops trying once it is closing, and files a success that it cannot record as a failure.
   * Here an outage is waited out. After any other error the job's lock runs out, and it runs again.
   */
  private async record<T>(write: () => Promise<T>): Promise<T | undefined> {
    for (;;) {
      try {
        return await write();
      } catch (error) {
        this.emit('error', Object(error));
        if (!isQueueOutage(error) || this.backend.closing) return undefined;
        await delay(RETRY_MS, undefined, { ref: false });
      }
    }
  }
}
