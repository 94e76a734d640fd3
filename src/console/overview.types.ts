import type { BreakerState } from '../http-client/index.js';

/** How many attempts, or calls of one client, ended one way in one minute. */
export interface MinuteCount {
  minute: Date;
  /** Empty for attempts. */
  client: string;
  /** How the attempts ended, or the calls' status class. */
  outcome: string;
  count: number;
}

/** The attempts that ended from `at` until the next step. */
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

/** What a process says of itself. During a deploy it is read by other releases, so only add to it. */
export interface ProcessReport {
  host: string;
  pid: number;
  role: 'all' | 'api' | 'worker';
  consumer: 'running' | 'stopped' | 'off';
  stopping: boolean;
  queues: string[];
  startedAt: number;
  memoryBytes: number;
  /** The attempts that have ended in it. */
  attempts: number;
  clients: { name: string; breaker: BreakerState; recent: RecentCall[] }[];
}

export interface KnownProcess extends ProcessReport {
  id: string;
  seenAt: Date;
  /** It has stopped reporting without having shut down. */
  silent: boolean;
}

export interface ClientSummary {
  name: string;
  /** In how many live processes its breaker has each state. */
  breakers: Record<BreakerState, number>;
  /** Its calls of the last hour, by status class. */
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
