import type { Place } from '../task-life.js';
import type {
  CancelMark,
  Marks,
  NewJob,
  RunRecord,
  TaskJob,
} from './envelope.js';

/** What is read of a job. */
export type JobRecord = Pick<
  TaskJob,
  | 'id'
  | 'queueName'
  | 'name'
  | 'data'
  | 'opts'
  | 'priority'
  | 'timestamp'
  | 'progress'
  | 'attemptsMade'
  | 'processedOn'
  | 'finishedOn'
> & { returnvalue?: string | null; failedReason?: string };

/** What a list needs of a job. */
export interface JobBrief {
  id: string;
  name: string;
  place: Place;
  createdAt: number;
  finishedAt?: number | null;
  /** The start of its stored error, which has the name. */
  error?: string | null;
  /** A mark, as in `Marks`. */
  cancel?: CancelMark | null;
}

/** Narrows a scan on the server. */
export interface Sieve {
  name?: string;
  since?: number;
  /** Up to two parts that the caller's JSON must have. */
  caller: string[];
}

/** Enough of a stored error for its name. */
export const ERROR_START = 110;

export interface Location {
  id: string;
  place: Place;
  round: number;
}

/** A change to a job, made in one step so that no worker can come between its parts. */
export interface Amendment {
  /** Written wherever the job is, and `null` removes one. A job that has this `round` already is left alone. */
  marks: { [Mark in keyof Marks]?: Marks[Mark] | null };
  /** The places from which it is moved as well. */
  from: Place[];
  /** To the back of the line, with all its attempts if `afresh`. Or to its end, with this error. */
  to:
    { place: 'waiting'; afresh?: boolean } | { place: 'failed'; error: string };
}

/**
 * What BullMQ's own API cannot do to jobs, or not for many in one step. Each backend does it on
 * BullMQ's tables or keys, for any queue, registered here or not. All throw the 503 in an outage.
 */
export abstract class Jobs {
  /**
   * Adds jobs to one queue, in order. An id that is there is ignored, so repeating this is safe.
   * It has no deadline of its own, so that a caller can learn of an add that succeeds late.
   */
  abstract add(queue: string, jobs: NewJob[]): Promise<void>;
  /** Those of the jobs that exist. */
  abstract read(
    queue: string,
    ids: string[],
  ): Promise<(JobRecord & { place: Place })[]>;
  /** `read` without the payloads. */
  abstract locate(queue: string, ids: string[]): Promise<Location[]>;
  /** Resolves with the ids of those that were moved. */
  abstract amend(
    queue: string,
    ids: string[],
    amendment: Amendment,
  ): Promise<string[]>;
  /** Stores a running job's progress and checkpoint. Resolves with `false`, and stores nothing, if the job's lock is lost. */
  abstract saveRecord(job: TaskJob, record: RunRecord): Promise<boolean>;
  /** The ids of the jobs that ended at this time or later: at most `limit` of the latest, for each way to end. */
  abstract endedSince(
    queue: string,
    time: number,
    limit: number,
  ): Promise<string[]>;
  /** All the jobs in these places, in pages. One that moves meanwhile may come twice. */
  abstract scan(
    queue: string,
    places: Place[],
    sieve: Sieve,
  ): AsyncIterable<JobBrief[]>;
  /** When a delayed job is next due. */
  abstract dueAt(queue: string, id: string): Promise<number>;
  abstract count(queue: string, place: Place): Promise<number>;
  /** The names of all the queues that the server has. It may be slow. */
  abstract queues(): Promise<string[]>;

  async countUnfinished(queue: string): Promise<number> {
    let count = 0;
    for (const place of ['delayed', 'waiting', 'active'] as const)
      count += await this.count(queue, place);
    return count;
  }

  async mark(
    queue: string,
    ids: string[],
    marks: Amendment['marks'],
  ): Promise<void> {
    await this.amend(queue, ids, {
      marks,
      from: [],
      to: { place: 'waiting' },
    });
  }
}
