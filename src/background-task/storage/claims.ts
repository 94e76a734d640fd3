import type { JobJson, WorkerOptions } from 'bullmq';

const MAX_EXCHANGES_AT_ONCE = 2;
const MIN_SIZE = 16;
const MAX_SIZE = 100;

export type ClaimOptions = Pick<
  WorkerOptions,
  'lockDuration' | 'limiter' | 'concurrency'
>;

/** What one of a worker's slots asks for: to record the success of its last job, to claim a next job, or both. */
export interface SlotRequest {
  /** The token of the slot's locks. */
  token: string;
  /** The job that has succeeded, with its result and the attempts that it has used. */
  id?: string;
  result?: string;
  attempts?: number;
  /** Whether the slot wants another job. */
  next: boolean;
}

/** The server's answer to all the requests of one exchange. */
export interface ExchangeReply {
  /** The ids of the jobs whose success was recorded. Any other job has lost its lock. */
  done: string[];
  /** Those of `done` that have the flag `followed`. The flag may have been set after the claim. */
  followed: string[];
  /** The claimed jobs, each with the token of its slot. */
  jobs: (JobJson & { token: string })[];
  /** For how long the queue's rate limit allows no more claims. */
  limitedMs: number;
  /** When the next delayed job is due, or 0. */
  nextDue: number;
}

/**
 * Records one worker's successes and claims its next jobs. BullMQ takes a round trip and a commit for
 * each job. Here the requests of many slots share one step, called an exchange. The rules stay
 * BullMQ's: priority, pause, and the queue's concurrency and rate limit.
 */
export abstract class Claims {
  /** The exchange that new requests join. */
  private gathering?: {
    requests: SlotRequest[];
    reply: Promise<ExchangeReply>;
  };
  /** A function for each exchange that has not been sent, which sends it. */
  private readonly unsent: (() => void)[] = [];
  private exchangesUnderWay = 0;
  private isFlushPlanned = false;

  /** An exchange takes half of the slots, so that the worker runs one half while the server handles the other. */
  private readonly size: number;

  constructor({ concurrency = 1 }: ClaimOptions) {
    this.size = Math.min(Math.max(concurrency / 2, MIN_SIZE), MAX_SIZE);
  }

  /** Requests go together if they come in the same turn of the event loop, or while the server is busy. */
  ask(request: SlotRequest): Promise<ExchangeReply> {
    const { requests, reply } = (this.gathering ??= this.gather());
    const isFull = requests.push(request) >= this.size;
    if (isFull) this.gathering = undefined;
    // An idle worker has no other request to wait for.
    if (isFull || (!request.id && this.exchangesUnderWay === 0)) this.flush();
    else this.flushSoon();
    return reply;
  }

  /** Makes the queue's idle workers, in any process, try to claim a job. */
  abstract wakeWorkers(): Promise<void>;

  protected abstract exchange(requests: SlotRequest[]): Promise<ExchangeReply>;

  private gather(): { requests: SlotRequest[]; reply: Promise<ExchangeReply> } {
    const requests: SlotRequest[] = [];
    const reply = new Promise<ExchangeReply>((resolve) =>
      this.unsent.push(() => {
        if (this.gathering?.requests === requests) this.gathering = undefined;
        this.exchangesUnderWay++;
        resolve(
          this.exchange(requests).finally(() => {
            this.exchangesUnderWay--;
            if (this.unsent.length > 0) this.flushSoon();
          }),
        );
      }),
    );
    return { requests, reply };
  }

  private flushSoon(): void {
    if (this.isFlushPlanned) return;
    this.isFlushPlanned = true;
    setImmediate(() => {
      this.isFlushPlanned = false;
      this.flush();
    });
  }

  private flush(): void {
    while (
      this.unsent.length > 0 &&
      this.exchangesUnderWay < MAX_EXCHANGES_AT_ONCE
    )
      this.unsent.shift()?.();
  }
}

/** The requests that wanted a job and got none. A slot whose last job has lost its lock is not among them. */
export function unserved(
  requests: SlotRequest[],
  { done, jobs }: ExchangeReply,
): SlotRequest[] {
  const served = new Set(jobs.map(({ token }) => token));
  return requests.filter(
    ({ id, token, next }) =>
      next && !served.has(token) && (!id || done.includes(id)),
  );
}
