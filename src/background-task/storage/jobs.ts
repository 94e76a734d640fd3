import type { Place } from '../task-life.js';
import type {
  CancelFlag,
  Flags,
  NewJob,
  RunRecord,
  TaskJob,
} from './envelope.js';
import { toPages } from './pages.js';

/** A job has up to half a megabyte of payload and result, so few are read at a time. */
const READ_PAGE = 25;
/** Locating or amending a job sends no payload, but the server still reads each. */
const CHANGE_PAGE = 100;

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

export type PlacedJob = JobRecord & { place: Place };

/** What a scan reads of a task, from its job or from its hold. */
export interface ScannedTask {
  id: string;
  name: string;
  createdAt: number;
  finishedAt?: number | null;
  /** The start of its stored error, with at least the filter's `errorLength` characters. */
  error?: string | null;
  /** The caller as JSON, if the filter has `withCaller`. */
  caller?: string | null;
  /** The stored payload, if the filter has `payload` and it is no longer than `SMALL_PAYLOAD`. */
  payload?: string | null;
}

export interface ScannedJob extends ScannedTask {
  place: Place;
  cancel?: CancelFlag | null;
}

/** The part of a search that the server applies. */
export interface ScanFilter {
  name?: string;
  since?: number;
  /** Up to two pieces of text that the caller's JSON must contain. */
  caller: string[];
  withCaller: boolean;
  errorLength: number;
  /** Set for a search by text: up to two pieces, of which the payload in lower case must contain one. None means any payload. */
  payload?: string[];
}

/** A scan may read every task, so it leaves out the payloads that have more characters than this. */
export const SMALL_PAYLOAD = 1000;

export interface Location {
  id: string;
  place: Place;
  /** `round` and `followed` are copied from the job's `Flags`. */
  round: number;
  followed: boolean;
}

export type EndPlace = Extract<Place, 'completed' | 'failed'>;

/** A change to a job. It is made in one step, so that no worker can claim the job between its parts. */
export interface Amendment {
  /**
   * The flags are set wherever the job is, and `null` removes one. If they include a `round`, a job
   * that has reached this round is left alone, so the amendment can be repeated.
   */
  flags: { [Flag in keyof Flags]?: Flags[Flag] | null };
  /** A job in one of these places is also moved. */
  from: Place[];
  /**
   * Where the job is moved: to the back of the waiting jobs, or to `failed` with this error. With `afresh`,
   * it gets all its attempts back.
   */
  to:
    { place: 'waiting'; afresh?: boolean } | { place: 'failed'; error: string };
}

/**
 * What BullMQ's own API cannot do to jobs, or cannot do to many in one step. Each backend does it on
 * BullMQ's tables or keys, for any queue, whether or not this process has registered that queue. Every
 * method throws the 503 in an outage.
 */
export abstract class Jobs {
  /**
   * Adds jobs to one queue, in order. An id that is there already is ignored, so this can be repeated.
   * It has no deadline of its own, so that a caller can learn of an add that succeeds late.
   */
  abstract add(queue: string, jobs: NewJob[]): Promise<void>;
  /** Stores a running job's progress and checkpoint. Resolves with `false`, and stores nothing, if the job's lock is lost. */
  abstract saveRecord(job: TaskJob, record: RunRecord): Promise<boolean>;
  /** The ids of the jobs that ended at this time or later: the latest `limit` that succeeded, and as many that failed. */
  abstract endedSince(
    queue: string,
    time: number,
    limit: number,
  ): Promise<string[]>;
  /** A page of the ids of the jobs that ended in this place up to this time, oldest first. */
  abstract endedUntil(
    queue: string,
    place: EndPlace,
    time: number,
    page: { skip: number; take: number },
  ): Promise<string[]>;
  /** Removes those of the jobs that are still in this place and ended up to this time. Resolves with their ids. */
  abstract removeEnded(
    queue: string,
    place: EndPlace,
    time: number,
    ids: string[],
  ): Promise<string[]>;
  /** Removes these jobs' entries from the queue's events, which have their results, errors and progress. */
  abstract removeEvents(queue: string, ids: string[]): Promise<void>;
  /** All the jobs in these places, in pages. A job that moves meanwhile may come twice. */
  abstract scan(
    queue: string,
    places: Place[],
    filter: ScanFilter,
  ): AsyncIterable<ScannedJob[]>;
  /** When a delayed job is next due. */
  abstract dueAt(queue: string, id: string): Promise<number>;
  abstract count(queue: string, place: Place): Promise<number>;
  /** The names of all the queues on the server. On Redis this scans every key. */
  abstract queues(): Promise<string[]>;

  protected abstract readPage(
    queue: string,
    ids: string[],
  ): Promise<PlacedJob[]>;
  protected abstract locatePage(
    queue: string,
    ids: string[],
  ): Promise<Location[]>;
  protected abstract amendPage(
    queue: string,
    ids: string[],
    amendment: Amendment,
  ): Promise<string[]>;

  /** Those of the jobs that exist. */
  read(queue: string, ids: string[]): Promise<PlacedJob[]> {
    return inPages(ids, READ_PAGE, (page) => this.readPage(queue, page));
  }

  /** `read` without the payloads. */
  locate(queue: string, ids: string[]): Promise<Location[]> {
    return inPages(ids, CHANGE_PAGE, (page) => this.locatePage(queue, page));
  }

  /** Resolves with the ids of the jobs that were moved. */
  amend(queue: string, ids: string[], amendment: Amendment): Promise<string[]> {
    return inPages(ids, CHANGE_PAGE, (page) =>
      this.amendPage(queue, page, amendment),
    );
  }

  async setFlags(
    queue: string,
    ids: string[],
    flags: Amendment['flags'],
  ): Promise<void> {
    await this.amend(queue, ids, { flags, from: [], to: { place: 'waiting' } });
  }

  async countUnfinished(queue: string): Promise<number> {
    let count = 0;
    for (const place of ['delayed', 'waiting', 'active'] as const)
      count += await this.count(queue, place);
    return count;
  }
}

async function inPages<T>(
  ids: string[],
  size: number,
  work: (page: string[]) => Promise<T[]>,
): Promise<T[]> {
  const results: T[] = [];
  for (const page of toPages(ids, undefined, size))
    results.push(...(await work(page)));
  return results;
}
