import { Worker, type WorkerOptions } from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../common/index.js';
import type { Claims, ExchangeReply, SlotRequest } from '../storage/claims.js';
import type { Envelope, TaskJob } from '../storage/envelope.js';
import { isQueueOutage } from '../storage/outage.js';
import type { QueueBackend } from '../storage/queue-backend.js';
import { LockLostError } from '../task.errors.js';
import type { OutcomeReporter } from './outcome-reporter.service.js';
import { WorkerHealth } from './worker-health.js';

const RETRY_MS = 250;

/** Thrown to give a job back to its queue without using an attempt: to the front of the line, or delayed by `delayMs`. */
export class PutBack extends Error {
  constructor(
    readonly delayMs?: number,
    /** An error that the task shows meanwhile. */
    readonly failedReason?: string,
  ) {
    super('The job is put back');
  }
}

export interface TaskWorkerOptions extends WorkerOptions {
  /** Whether `concurrency` also limits the queue's jobs in all processes together. */
  isConcurrencyShared: boolean;
}

/** A reply with the time at which its request was sent, by `performance.now()`. */
type TimedReply = ExchangeReply & { sentAt: number };

/**
 * BullMQ's worker with two changes. It records successes and claims jobs through `Claims`, many in one
 * step. And it keeps a job's outcome through an outage of the server, until it can be stored.
 *
 * A slot is the room for one running job. A worker has `concurrency` slots.
 */
export class TaskWorker extends Worker<Envelope, string> {
  /** The extra slots that the worker has while some of its tasks wait for other tasks. */
  lent = 0;
  private readonly claims: Claims;
  private readonly health: WorkerHealth;
  /** When the claim of each job was sent. The job's lock is counted from then. */
  private readonly claimedAt = new WeakMap<TaskJob, number>();
  /** The work of each slot that is taken, by the token of the slot's locks. */
  private readonly slots = new Map<string, Promise<void>>();
  /** False while more slots are taken than `concurrency` allows, as after a lent slot is taken away. */
  private hasRoom = (): boolean => true;
  private attemptsRunning = 0;

  constructor(
    name: string,
    private readonly runJob: (
      job: TaskJob,
      claimedAt: number,
    ) => Promise<string>,
    private readonly options: TaskWorkerOptions,
    private readonly server: QueueBackend,
    private readonly reporter: OutcomeReporter,
  ) {
    // BullMQ wants a processor, but this class never calls it.
    super(name, async () => '', {
      ...options,
      drainDelay: server.idleWaitMs / 1000,
    });
    this.claims = server.claimsOf(name, options, this.backend);
    this.health = new WorkerHealth(server.idleWaitMs);
  }

  /** In seconds. On PostgreSQL BullMQ would wait up to an hour, and one lost notification would delay a task that long. */
  override get maximumBlockTimeout(): number {
    return this.server.idleWaitMs / 1000;
  }

  get canTakeWork(): boolean {
    return this.health.canTakeWork(this.attemptsRunning >= this.concurrency);
  }

  /** Adds a slot, or with -1 takes it away again. */
  lend(step: 1 | -1): void {
    this.lent += step;
    this.concurrency += step;
    // While every slot is taken, BullMQ's loop sleeps until a job ends. This wakes it, as its own `resume` does.
    this['mainLoopQueue']?.add(Promise.resolve());
  }

  /**
   * BullMQ's loop calls this to claim a job for a free slot. The loop would start no job until it had tried to
   * fill every free slot, one round trip after another. So the slot starts its work here.
   */
  protected override async moveToActive(token: string): Promise<TaskJob> {
    const job = await this.claim(token);
    if (job) this.slots.set(token, this.work(job, token));
    return job;
  }

  /** BullMQ's loop calls this with the job that `moveToActive` gave. The loop counts the slot as taken until this resolves. */
  override async processJob(
    _job: TaskJob,
    token: string,
    hasRoom = (): boolean => true,
  ): Promise<void> {
    this.hasRoom = hasRoom;
    await this.slots.get(token);
    this.slots.delete(token);
  }

  /** Runs one job after another in a slot, until the slot gets no next job. Never rejects. */
  private async work(first: TaskJob, token: string): Promise<void> {
    let job: TaskJob | undefined = first;
    try {
      while (job) job = await this.runAndRecord(job, token);
      // Workers that found the queue's concurrency used up are asleep, and BullMQ does not tell them that there
      // is room again. Jobs may still be waiting, if this worker is closing or has met the rate limit.
      if (this.options.isConcurrencyShared) await this.claims.wakeWorkers();
    } catch (error) {
      this.emit('error', toError(error));
    }
  }

  /** Runs a job and stores its outcome. Resolves with the slot's next job, if it has claimed one. */
  private async runAndRecord(
    job: TaskJob,
    token: string,
  ): Promise<TaskJob | undefined> {
    const wantsNext = (): boolean => this.hasRoom() && !this.closing;
    let result: string;
    try {
      result = await this.attempt(job);
    } catch (error) {
      // After a lost lock the job is left to the stall check. That counts the loss, so a task that always hangs comes to an end.
      if (!(error instanceof LockLostError))
        await this.storeOtherOutcome(job, error);
      // BullMQ's loop would claim by itself, but not while it is waiting for a notification.
      return wantsNext() ? this.claim(token).catch(() => undefined) : undefined;
    }

    const { id = '' } = job;
    const attempts = ++job.attemptsMade;
    let next = false;
    const reply = await this.throughOutage(() => {
      next = wantsNext();
      return this.ask({ token, id, result, attempts, next });
    });
    if (!reply?.done.includes(id)) {
      if (reply)
        this.emit('error', new Error(`The lock on the job ${id} was lost`));
      return undefined;
    }
    this.reporter.afterSuccess(job, result, reply.followed.includes(id));
    return next ? this.jobOf(reply, token) : undefined;
  }

  private async claim(token: string): Promise<TaskJob> {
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

  private async ask(request: SlotRequest): Promise<TimedReply> {
    const sentAt = performance.now();
    try {
      const reply = await this.claims.ask(request);
      this.health.expectClaim(reply.limitedMs);
      return { ...reply, sentAt };
    } catch (error) {
      this.health.claimFailed();
      throw error;
    }
  }

  /** The slot's job in the reply. It resolves with `undefined` if there is none, as BullMQ's own methods do in spite of their types. */
  private async jobOf(
    { jobs, limitedMs, nextDue, sentAt }: TimedReply,
    token: string,
  ): Promise<TaskJob> {
    const found = jobs.find((each) => each.token === token);
    // Tells BullMQ's loop how long to wait before it claims again.
    if (found) this['updateDelays']();
    else if (limitedMs > 0) this['updateDelays'](limitedMs);
    else this['updateDelays'](0, nextDue);
    const job = await this.nextJobFromJobData(found, found?.id, token);
    if (job) this.claimedAt.set(job, sentAt);
    return job;
  }

  /** `RetryPolicy` has set the job's options, so that BullMQ either retries it or fails it for good. */
  private async storeOtherOutcome(job: TaskJob, error: unknown): Promise<void> {
    await this.throughOutage(async () => {
      if (error instanceof PutBack || job.opts.attempts)
        await this.reporter.beforeDelay(job);
      await (error instanceof PutBack
        ? this.putBack(job, error)
        : job.moveToFailed(toError(error), String(job.token), false));
    });
    await this.throughOutage(() => this.reporter.afterOtherOutcome(job));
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
   * Repeats `write` for as long as the server is away. BullMQ itself gives up once the worker is closing,
   * and stores a success that it cannot record as a failure. After an error that is no outage, this
   * resolves with nothing: the job's lock then runs out, and the job runs again.
   */
  private async throughOutage<T>(
    write: () => Promise<T>,
  ): Promise<T | undefined> {
    for (;;) {
      try {
        return await write();
      } catch (error) {
        this.emit('error', toError(error));
        if (!isQueueOutage(error) || this.backend.closing) return undefined;
        await delay(RETRY_MS, undefined, { ref: false });
      }
    }
  }
}

function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(messageOf(thrown));
}
