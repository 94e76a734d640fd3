/**
 * A scope's right to write, for work that another process may take over. For an attempt of a task, the
 * lease is the worker's lock on the task's job.
 */
export interface Lease {
  /**
   * Throws if the lease has expired, so that another process may have taken over. It reads the clock,
   * so it also works right after a freeze, before any timer has fired.
   */
  assertHeld(): void;
  /**
   * A query that finds a row only while the lease is held, and keeps others from taking over until
   * the transaction ends. It is unset where the lease is not kept in the application's database.
   */
  proof(): string | undefined;
  /** Ends the lease, because its proof has failed. Returns the error to throw. */
  lose(): Error;
}
