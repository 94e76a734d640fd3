import type { BreakerState } from '../http-client/index.js';

/** How many task attempts, or calls of one HTTP client, had one outcome in one minute. */
export interface MinuteCount {
  minute: Date;
  /** The HTTP client's name. It is empty in a count of task attempts. */
  client: string;
  /** How the attempts ended, or the calls' status class. */
  outcome: string;
  count: number;
}

/** One point of the activity chart: the attempts that ended between `at` and the next point. */
export interface ActivityStep {
  at: Date;
  succeeded: number;
  /** Failed, with another attempt to come. */
  retried: number;
  failed: number;
}

export interface RecentCall {
  /** When it ended, in milliseconds since 1970. */
  at: number;
  method: string;
  host: string;
  route: string;
  /** The reply's status, or else the name of the error. */
  result: string;
  durationMs: number;
}

/**
 * What a process reports about itself. During a deploy, other releases read these reports, so add
 * fields but never rename or remove one.
 */
export interface ProcessReport {
  host: string;
  pid: number;
  role: 'all' | 'api' | 'worker';
  consumer: 'running' | 'stopped' | 'off';
  stopping: boolean;
  queues: string[];
  startedAt: number;
  memoryBytes: number;
  /** How many attempts this process has finished since it started. */
  attempts: number;
  clients: { name: string; breaker: BreakerState; recent: RecentCall[] }[];
}

export interface KnownProcess extends ProcessReport {
  id: string;
  seenAt: Date;
  /** The process has stopped reporting without a clean shutdown. */
  silent: boolean;
}

export interface ClientSummary {
  name: string;
  /** For each state of the client's breaker, how many live processes are in that state. */
  breakers: Record<BreakerState, number>;
  /** The client's calls in the last hour, by status class. */
  calls: Record<string, number>;
  /** Newest first. */
  recent: RecentCall[];
}

export interface Overview {
  stepMs: number;
  activity: ActivityStep[];
  processes: Omit<KnownProcess, 'clients'>[];
  clients: ClientSummary[];
}
