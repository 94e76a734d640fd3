/**
 * A scope's right to write, where another process may take the same work over. An attempt of a task
 * has one: the lock on its job.
 */
export interface Lease {
  /** Throws once another process may have taken over. It reads the clock, so it needs no timer to have fired. */
  assertHeld(): void;
  /**
   * A query that finds a row only while the lease is held, and keeps others from taking over until
   * the transaction ends. It is unset where the lease is not kept in the application's database.
   */
  proof(): string | undefined;
  /** Ends the lease, because its proof has failed. Returns the error to throw. */
  lose(): Error;
}
