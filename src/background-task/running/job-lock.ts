import type { Cancellation, Lease } from '../../scope/index.js';
import type { TaskJob } from '../storage/envelope.js';
import type { QueueBackend } from '../storage/queue-backend.js';
import { LockLostError } from '../task.errors.js';

/**
 * This worker's view of its lock on one running job.
 *
 * The server keeps the lock for a fixed time from the moment that it receives a claim or a renewal.
 * The worker counts from the moment that it sent the request, and for a shorter time. So the
 * worker's deadline always passes before another worker can be given the job, even when no message
 * gets through.
 */
export class JobLock implements Lease {
  /** Set once the attempt may no longer write. */
  lost?: LockLostError;
  private released = false;

  constructor(
    readonly job: TaskJob,
    /** Aborts the job's attempt. */
    readonly cancellation: Cancellation,
    /** When the last claim or renewal that the server confirmed was sent, by `performance.now()`. */
    public confirmedAt: number,
    private readonly trustMs: number,
    private readonly backend: QueueBackend,
  ) {}

  /** Aborts the attempt if the deadline has passed. */
  checkDeadline(): void {
    if (!this.released && performance.now() - this.confirmedAt >= this.trustMs)
      this.lose();
  }

  assertHeld(): void {
    this.checkDeadline();
    if (this.lost) throw this.lost;
  }

  proof(): string | undefined {
    return this.released ? undefined : this.backend.proofOfLock(this.job);
  }

  lose(): LockLostError {
    // A renewal that crosses the job's own end finds the lock gone too.
    if (this.released) return this.lost ?? new LockLostError();
    this.lost ??= new LockLostError();
    this.cancellation.cancel(this.lost);
    return this.lost;
  }

  /** The attempt has ended. Work that it left running is no longer tied to the lock, unless that was lost. */
  release(): void {
    this.released = true;
  }
}
