/**
 * What one process tells the store about one rate limit. A "turn" is the right to send one request,
 * and a "holder" is a process that has been granted turns. Each report replaces the holder's last one,
 * so a report that is lost or repeated does no harm. All times count from now, so the clocks of the
 * processes need not agree.
 */
export interface LimitReport {
  /** The same in every process that counts against this limit. */
  key: string;
  /** A UUID for this process's count. */
  holder: string;
  /** The most turns that may count at one time, over all holders. */
  max: number;
  /** The holder's turns that still count: `counts[i]` of them stop counting in `freeInMs[i]`. */
  counts: number[];
  freeInMs: number[];
  /** How many more turns the holder asks for. */
  wanted: number;
  /** How long the granted turns count, unless a later report says otherwise. No turn counts longer. */
  grantMs: number;
  /** How long no holder may get a turn, because the upstream has asked this one to wait. */
  pauseMs: number;
}

export interface LimitAnswer {
  granted: number;
  /** When the next turn stops counting, or 0 if some are still free. */
  nextInMs: number;
  /** The longest pause that any holder has reported. */
  pauseMs: number;
}

/**
 * Counts rate limits for all the processes of an application. The HTTP clients use it and
 * `DatabaseModule` provides it. It is declared here so that neither has to import the other.
 */
export abstract class SharedLimitStore {
  /** Records each report and grants its turns atomically. The answers are in the reports' order. */
  abstract exchange(reports: LimitReport[]): Promise<LimitAnswer[]>;
}
