/** A claim may be this much later than expected before the worker counts as stuck. */
const SLACK_MS = 5000;
/** One failed claim, such as after a deadlock, is tried again within this time. */
const MAX_FAILING_MS = 1000;

/** Tells whether one worker can take work, from how its requests to the queue have gone. */
export class WorkerHealth {
  private healthyUntil = 0;

  /** `idleWaitMs` is the longest that an idle worker goes without asking for work. */
  constructor(private readonly idleWaitMs: number) {
    this.expectClaim();
  }

  /** A worker whose slots are all in use asks for nothing, so its silence is no fault. */
  canTakeWork(isFull: boolean): boolean {
    return isFull || performance.now() < this.healthyUntil;
  }

  /** The worker is due to ask again: now, or after `restMs` if a rate limit has told it to wait. */
  expectClaim(restMs = 0): void {
    this.healthyUntil = performance.now() + restMs + this.idleWaitMs + SLACK_MS;
  }

  claimFailed(): void {
    this.healthyUntil = Math.min(
      this.healthyUntil,
      performance.now() + MAX_FAILING_MS,
    );
  }
}
