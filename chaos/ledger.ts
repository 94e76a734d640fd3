import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import type {
  BatchProgress,
  BulkProgress,
  TaskState,
} from '../src/background-task/index.js';
import type { Order } from './orders.js';

/** How often each schedule is due. */
export const TICK_MS = 1000;

/** On whose behalf some code said that it worked on a task. */
export interface Claim {
  label: string;
  subject?: string;
  correlationId?: string;
}

/** What opens a scope: a request, or an attempt of one kind of task. */
export const OPENINGS = [
  'request',
  'start',
  'tick',
  'alert',
  'follow-up',
  'refund',
] as const;

/** An effect of an attempt. An early commit is sent just as the attempt's worker is lost. */
export type Action =
  'query' | 'commit' | 'early commit' | 'checkpoint' | 'enqueue';

/** The steps of a checkout that the checks ask about. */
export type Step = 'charge' | 'enrol';

/** A call by which a checkout or its undo task moves money. */
export interface Payment {
  kind: 'charge' | 'refund';
  label: string;
  /** The charge's idempotency key. A refund names its charge by it. */
  key: string;
  /** Whether the upstream answered with a success. */
  isAnswered: boolean;
}

/** A call under the shared rate limit. */
export interface MeteredCall {
  partition: string;
  pid: string;
  /** When the task made the call, before any wait for a turn. */
  askedAt: number;
  /** When it reached the upstream. */
  at: number;
}

/** The requests to delete one task. */
export interface Deletion {
  /** Of each reply. A lost connection or a timeout has none. */
  statuses: (number | undefined)[];
  /** `Infinity` without a 204. */
  acknowledgedAt: number;
}

/** A line of the ledger's file. */
export interface Sighting extends Claim {
  /**
   * `try` and `accepted` stand before and after an `action`. `going` says that a stubborn task has
   * glanced at its signal and found it not aborted. `step` says that a call of `task.step` has resolved.
   */
  event:
    | (typeof OPENINGS)[number]
    | 'end'
    | 'throw'
    | 'try'
    | 'accepted'
    | 'going'
    | 'step';
  at: number;
  scope: string;
  /** The name of the process. */
  by: string;
  action?: Action;
  step?: Step;
  /** The name of what was thrown, or of what an alert tells of. */
  error?: string;
  /** Of the task that has started, or of a tick's or an alert's own task. */
  id?: string;
  tickAt?: number;
}

/** What the API says of a task. A batch that has ended has `counts` and `members`. */
export interface Outcome {
  state: TaskState | 'missing';
  result?: unknown;
  error?: string;
  counts?: BatchProgress;
  members?: Outcome[];
}

/** Its times are by the wall clock, as its ticks' are. */
export interface Schedule {
  subject: string;
  /** The ticks that the API has named as its last. */
  fired: Set<number>;
  /** When the faults were over. */
  calmAt: number;
  removedAt: number;
}

export interface BulkRetry {
  /** When the upstream stopped refusing. */
  at: number;
  /** The labels of the tasks that had failed by its refusal. */
  labels: Set<string>;
  state?: TaskState;
  progress?: BulkProgress;
}

/** How the processes took a switchover. A time is `Infinity` for what never happened. */
export interface Switchover {
  readyWhileReadOnly: string[];
  /** When the application's address began to lead to the new primary. */
  movedAt: number;
  /** When each process was ready again. */
  readyAt: Map<string, number>;
  /** When each worker first had an effect accepted again. */
  wroteAt: Map<string, number>;
}

/** What was asked for and what happened, kept outside the application and its servers. */
export class Ledger {
  readonly orders: Order[] = [];
  /** As the upstream received them. */
  readonly calls: Claim[] = [];
  readonly payments: Payment[] = [];
  readonly meteredCalls: MeteredCall[] = [];
  /** Whether any process has warned that the store of shared limits is away. */
  hasCountedAlone = false;
  /** By the label of the task. */
  readonly deletions = new Map<string, Deletion>();
  /** The labels of the checkouts for which a cancel was sent. */
  readonly cancels = new Set<string>();
  /** What the API last said of each acknowledged task, by id. */
  readonly outcomes = new Map<string, Outcome>();
  /** The labels that the upstream refuses until the bulk retry. */
  readonly doomed = new Set<string>();
  readonly schedules = new Map<string, Schedule>();
  /** From each acknowledged pause until its resume was sent. */
  readonly pauses: { from: number; to: number }[] = [];
  readonly switchovers: Switchover[] = [];
  retry?: BulkRetry;
  /** The tasks that had not ended at the last look, by the application's own count. */
  open = 0;

  private readonly lines: Sighting[] = [];
  private bytesRead = 0;

  constructor(readonly file: string) {
    closeSync(openSync(file, 'w'));
  }

  isRefused(label: string): boolean {
    return !this.retry && this.doomed.has(label);
  }

  /** All so far, in the order in which they were written. */
  readSightings(): Sighting[] {
    const file = openSync(this.file, 'r');
    const fresh = Buffer.alloc(fstatSync(file).size - this.bytesRead);
    readSync(file, fresh, { position: this.bytesRead });
    closeSync(file);
    this.bytesRead += fresh.lastIndexOf('\n') + 1;
    for (const line of fresh.toString().split('\n').slice(0, -1))
      this.lines.push(JSON.parse(line));
    return this.lines;
  }
}
