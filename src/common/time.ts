/** The longest delay that `setTimeout` honours: about 24.8 days. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export interface Backoff {
  /** The wait after the first failure. It doubles with each further one. */
  delayMs: number;
  maxDelayMs: number;
}

/** The wait after the given failure (1 for the first), cut by up to half at random to spread retries. */
export function backoffDelay(backoff: Backoff, failures: number): number {
  const doubled = backoff.delayMs * 2 ** Math.min(failures - 1, 40);
  const ceiling = Math.min(doubled, backoff.maxDelayMs);
  return Math.round(ceiling * (1 - Math.random() / 2));
}

/** Settles as `work` does, or after `ms` as `onLate` does. The work itself is not stopped. */
export function withDeadline<T, L>(
  work: Promise<T>,
  ms: number,
  onLate: () => L,
): Promise<T | L> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(Promise.resolve().then(onLate)), ms);
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
