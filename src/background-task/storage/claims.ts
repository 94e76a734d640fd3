import type { JobJson, WorkerOptions } from 'bullmq';

const MAX_EXCHANGES_AT_ONCE = 2;
const MIN_SIZE = 16;
const MAX_SIZE = 100;

export type ClaimOptions = Pick<
  WorkerOptions,
  'lockDuration' | 'limiter' | 'concurrency'
>;

/** What one of a worker's slots asks for: to record a success, to be given a job, or both. */
export interface Request {
  token: string;
  id?: string;
  result?: string;
  /** Those used, this one included. */
  attempts?: number;
  next: boolean;
}

export interface Round {
  /** The jobs whose success was recorded. Any other has lost its lock. */
  done: string[];
  jobs: (JobJson & { token: string })[];
  /** How long the queue's rate limit gives no more. */
  limitedMs: number;
  /** When the next delayed job is due, or 0. */
  nextDue: number;
}

/**
 * Records one worker's successes and claims their successors, many in one step, where BullMQ takes a
 * round trip and a commit for each job. The rules are BullMQ's: priority, pause and both limits.
 *
 * With nothing in line, the next delayed job is taken early if a worker of version 1 only put it back
 * (see `Marks.look`). Once it is due, that worker would be first again, having less to do for a claim.
 */
export abstract class Claims {
  private gathered?: { requests: Request[]; round: Promise<Round> };
  private readonly unsent: (() => void)[] = [];
  private exchanges = 0;
  private isFlushing = false;

  /** Half of the slots go at a time, so that the worker runs one half while the server has the other. */
  private readonly size: number;

  constructor({ concurrency = 1 }: ClaimOptions) {
    this.size = Math.min(Math.max(concurrency / 2, MIN_SIZE), MAX_SIZE);
  }

  /** Requests that come in the same turn of the event loop, or while the server is busy, go together. */
  ask(request: Request): Promise<Round> {
    const { requests, round } = (this.gathered ??= this.gather());
    const isFull = requests.push(request) >= this.size;
    if (isFull) this.gathered = undefined;
    // An idle worker waits for nothing.
    if (isFull || (!request.id && this.exchanges === 0)) this.flush();
    else this.flushSoon();
    return round;
  }

  protected abstract exchange(requests: Request[]): Promise<Round>;

  private gather(): { requests: Request[]; round: Promise<Round> } {
    const requests: Request[] = [];
    const round = new Promise<Round>((resolve) =>
      this.unsent.push(() => {
        if (this.gathered?.requests === requests) this.gathered = undefined;
        this.exchanges++;
        resolve(
          this.exchange(requests).finally(() => {
            this.exchanges--;
            if (this.unsent.length > 0) this.flushSoon();
          }),
        );
      }),
    );
    return { requests, round };
  }

  private flushSoon(): void {
    if (this.isFlushing) return;
    this.isFlushing = true;
    setImmediate(() => {
      this.isFlushing = false;
      this.flush();
    });
  }

  private flush(): void {
    while (this.unsent.length > 0 && this.exchanges < MAX_EXCHANGES_AT_ONCE)
      this.unsent.shift()?.();
  }
}

/** The requests that wanted a job and got none, though they are entitled to one. */
export function unserved(
  requests: Request[],
  { done, jobs }: Round,
): Request[] {
  const taken = new Set(jobs.map(({ token }) => token));
  return requests.filter(
    ({ id, token, next }) =>
      next && !taken.has(token) && (!id || done.includes(id)),
  );
}
