import type { ActionRecord } from '../storage/actions.repository.js';
import type { AttemptRecord } from '../storage/stored-attempt.js';
import type { TaskState } from '../task-life.js';
import type { TaskInfo } from '../task.types.js';

/** A task must match every field that is set. */
export interface TaskFilter {
  state?: TaskState;
  /** It is queued or running. */
  unfinished?: true;
  name?: string;
  queue?: string;
  /** The name of its last error. */
  error?: string;
  /** The `cause` of a `FailureGroup`, which its last error must have. */
  cause?: string;
  tenant?: string;
  /** Its caller has no tenant. */
  noTenant?: true;
  correlationId?: string;
  /** The id of its batch. */
  batch?: string;
  tag?: string;
  /** A piece of its payload, in any letter case. It never matches a secret that is struck out. */
  text?: string;
  /** It was created at this time or later. */
  since?: Date;
}

export interface BulkFilter extends TaskFilter {
  /** Only these tasks, up to 1,000. */
  ids?: string[];
}

/** The `progress` of a bulk retry, cancel or delete. */
export interface BulkProgress {
  /** How many tasks it has found. `null` until its search is over. */
  total: number | null;
  done: number;
  /** The tasks whose state had changed by the time that it reached them. */
  skipped: number;
}

/** A task as operators see it. Secrets are struck out of its payload, progress, result and error. */
export interface TaskSummary extends TaskInfo {
  queue: string;
  tags: string[];
  /** The first 200 characters of its payload as JSON. Empty if it has no payload. */
  payloadStart: string;
}

/** One thing that keeps a task from running, or a batch from ending. */
export interface Wait {
  for:
    | 'time'
    | 'predecessor'
    | 'key'
    | 'series'
    | 'members'
    | 'paused'
    | 'concurrency'
    | 'rateLimit'
    | 'noWorker'
    | 'worker'
    | 'release';
  /** The same in plain words, without the time or the ids. */
  message: string;
  until?: Date;
  /** The ids of tasks that it waits for, or the first few. */
  tasks?: string[];
}

export interface TaskDetails extends TaskSummary {
  priority: number;
  /** As JSON would give it, so a `Date` is text. */
  payload: unknown;
  /** The batch that it is a member of. */
  batch: string | null;
  isBatch: boolean;
  /** Its last failed attempts, and the one that runs or succeeded, oldest first. */
  history: AttemptRecord[];
  waitingFor: Wait[];
  /** Its steps and sleeps, in the order in which they started. */
  steps: StepRecord[];
  /** How many chunks it has emitted, and the last 20. A chunk of over 4,000 characters is given as the start of its JSON. */
  chunks: { total: number; last: unknown[] };
  /** Who cancelled, retried or woke it or its batch, oldest first. */
  actions: ActionRecord[];
}

export interface StepRecord {
  name: string;
  /** An unfinished step is running, has failed, or was cut short. Its effect may or may not have happened. */
  state: 'finished' | 'unfinished';
  startedAt: Date;
  finishedAt: Date | null;
  /** With secrets struck out, as in the payload. It is `null` for a result of over 4 kB. */
  result: unknown;
  /** Set for a sleep. */
  sleepsUntil: Date | null;
  /** Set once the step's undo task has been started. */
  undoTaskId: string | null;
  /** The state of that task, while it is kept. */
  undoState: TaskState | null;
}

/** The failed tasks that have one name, one error's name and one cause. */
export interface FailureGroup {
  name: string;
  error: string;
  /** The error's message with `#` in place of ids and numbers, shortened to 250 characters. */
  cause: string;
  count: number;
  /** These two are of the tasks that are still kept. */
  firstFailedAt: Date;
  lastFailedAt: Date;
  /** The one that failed last. */
  sample: TaskSummary;
}

/** A queue's unfinished tasks. Each list has the 50 largest groups, largest first. */
export interface Backlog {
  total: number;
  byName: { name: string; count: number }[];
  /** `null` stands for the tasks whose callers have no tenant. */
  byTenant: { tenant: string | null; count: number }[];
}

export type QueueAction = ActionRecord<'pause' | 'resume'>;

export interface QueueInfo {
  name: string;
  paused: boolean;
  /** Who last paused or resumed it. */
  lastAction: QueueAction | null;
  /** The live workers in the fleet that take tasks from it. */
  workers: number;
  /** Due, and waiting for a worker. */
  waiting: number;
  /** Not due yet, snoozed, waiting for a retry, or held. */
  delayed: number;
  held: number;
  running: number;
  /** These three count the tasks that are still kept. */
  succeeded: number;
  failed: number;
  cancelled: number;
  /** How long the task that is next in line has been due. */
  oldestWaitingMs: number;
}

/** A schedule that is declared in the code or set at run time. It has `cron` and `timeZone`, or `everyMs`. */
export interface ScheduleSummary {
  /** For a declared schedule, its task's name. */
  id: string;
  /** `null` for a declared schedule. */
  key: string | null;
  tenant: string | null;
  name: string;
  cron?: string;
  timeZone?: string;
  everyMs?: number;
  nextRunAt: Date | null;
  lastRunAt: Date | null;
  lastTaskId: string | null;
}
