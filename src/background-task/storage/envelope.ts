import type { IQueueBackend, Job, Queue } from 'bullmq';
import { messageOf } from '../../common/index.js';
import type { TaskFailure } from '../task.types.js';

// The stored form of a task. Tasks that are already stored must still open after any change here.

export const ENVELOPE_VERSION = 1;
export const DEFAULT_PRIORITY = 50;
const MAX_ERROR_LENGTH = 2000;

/** A job's `data`. Producers write it; a running attempt never does. */
export interface Envelope {
  v: number;
  /** The text from `encode`. */
  payload: string;
  /** A `Caller` as JSON. Scheduled tasks have none. */
  caller?: string;
  trace?: Readonly<Record<string, string>>;
  after?: string;
  /** A continuation's delay. The job itself has none, so that it sees its predecessor's end in time. */
  delayMs?: number;
  /** With an idempotency key: tells the enqueue that won from its repeats. */
  nonce?: string;
  cancel?: CancelMark;
  /** Lost workers from before the last manual retry, which no longer count. */
  forgivenStalls?: number;
}

/** BullMQ cannot cancel a job, so it is marked, and the worker that takes or runs it ends it. */
export interface CancelMark {
  reason: string;
  at: number;
  /** Set once the task is known not to be running: the attempts that it had used by then. */
  attempts?: number;
}

/** A job's `progress`. Only the running attempt writes it. Its texts are from `encode`. */
export interface RunRecord {
  progress?: string;
  checkpoint?: string;
  /** The predecessor has succeeded. */
  released?: boolean;
}

/** A job's return value is the result as text from `encode`. */
export type TaskJob = Job<Envelope, string>;

export type JobQueue = Queue<
  Envelope,
  string,
  string,
  Envelope,
  string,
  string,
  IQueueBackend
>;

/** A task on its way into a queue. */
export interface NewJob {
  queue: string;
  name: string;
  data: Envelope;
  opts: { jobId: string; timestamp: number; delay: number; priority: number };
}

/** A task as it was found: `job` is unset while it has not reached its queue. */
export interface StoredTask {
  id: string;
  queue: string;
  name: string;
  data: Envelope;
  createdAt: number;
  delayMs: number;
  job?: TaskJob;
  active?: boolean;
}

export function fromNewJob({ queue, name, data, opts }: NewJob): StoredTask {
  return {
    id: opts.jobId,
    queue,
    name,
    data,
    createdAt: opts.timestamp,
    delayMs: data.delayMs ?? opts.delay,
  };
}

export function fromJob(job: TaskJob, active: boolean): StoredTask {
  const { id = '', queueName: queue, name, data, timestamp } = job;
  return {
    id,
    queue,
    name,
    data,
    createdAt: timestamp,
    delayMs: delayOf(job),
    job,
    active,
  };
}

function delayOf({ data, opts }: TaskJob): number {
  return data.delayMs ?? opts.delay ?? 0;
}

/** How long ago the job was first due. Negative before that. */
export function overdueMs(job: TaskJob): number {
  return Date.now() - job.timestamp - delayOf(job);
}

export function recordOf(job?: TaskJob): RunRecord {
  return typeof job?.progress === 'object' ? job.progress : {};
}

/** The error to hand to BullMQ, which stores its message, as "Name: message", and its stack. */
export function toStoredError(thrown: unknown): Error {
  const { name, stack } = Object(thrown);
  const kind =
    typeof name === 'string' && /^\w{1,100}$/.test(name) ? name : 'Error';
  const error = new Error(storable(`${kind}: ${messageOf(thrown)}`));
  error.stack = storable(typeof stack === 'string' ? stack : '');
  return error;
}

export function fromStoredError(failedReason: string): TaskFailure {
  const [, name = 'Error', message = failedReason] =
    /^(\w+): (.*)$/s.exec(failedReason) ?? [];
  return { name, message };
}

function storable(text: string): string {
  return text
    .slice(0, MAX_ERROR_LENGTH)
    .toWellFormed()
    .replaceAll('\0', '\uFFFD');
}
