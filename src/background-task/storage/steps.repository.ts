import { Injectable } from '@nestjs/common';
import { gathered } from './gathered.js';
import { toPages } from './pages.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** A larger value is read only when its step is reached, so that replaying a thousand steps takes bounded memory. */
const MAX_LISTED_BYTES = 4096;

/** Whose steps these are. An idempotency key gives a later task the same id, so the time of creation is part of this. */
export interface StepOwner {
  task: string;
  taskCreatedAt: number;
}

/**
 * A row of `task_steps`. Rows are only ever inserted, so no step waits for a row lock, and the primary key
 * lets only one run finish a step.
 */
export interface StepEvent {
  name: string;
  /** `undone` has no name. It says that the task's undo tasks have been started. */
  event: 'started' | 'finished' | 'undone';
  at: number;
  /** Of a finished step: its result as stored text. Of a started sleep: a `SleepStart` as JSON. */
  value?: string;
  /** Set where `value` was too large to be listed. */
  isLarge?: boolean;
  /** The id of a finished step's undo task. */
  undoTask?: string;
}

type Row = StepOwner & StepEvent;

const OWNER = `realm = $1 and task = $2 and "taskCreatedAt" = $3`;
const NEW_ROWS = `json_populate_recordset(null::task_steps, $2) as new`;
const COLUMNS = `task, "taskCreatedAt", name, event, at, value, "undoTask"`;

@Injectable()
export class StepEvents {
  /** Steps that start or finish together share a statement and a commit. */
  private readonly addTogether = gathered((rows: Row[]) => this.insert(rows));

  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /** All the events of a task, oldest first. */
  async list({ task, taskCreatedAt }: StepOwner): Promise<StepEvent[]> {
    const isLarge = `octet_length(value) > ${MAX_LISTED_BYTES}`;
    return this.load(
      `select name, event, at, "undoTask", ${isLarge} as "isLarge", case when not ${isLarge} then value end as value
         from task_steps where ${OWNER} order by position`,
      [task, taskCreatedAt],
    );
  }

  /**
   * Stores an event apart from any transaction, unless the step has such an event already. Resolves with
   * the step's events that were stored before, and with the task's `undone` event.
   */
  async add(owner: StepOwner, event: StepEvent): Promise<StepEvent[]> {
    const earlier = await this.addTogether({ ...owner, ...event });
    return earlier.filter(
      (row) =>
        row.task === owner.task &&
        row.taskCreatedAt === owner.taskCreatedAt &&
        (row.name === event.name || row.event === 'undone'),
    );
  }

  /** Stores an event in the surrounding transaction. Resolves with `false` if another run has stored it first. */
  async addInTransaction(owner: StepOwner, event: StepEvent): Promise<boolean> {
    const added = await this.database.query(
      `insert into task_steps (realm, ${COLUMNS}) select $1, ${COLUMNS} from ${NEW_ROWS} on conflict do nothing returning 1`,
      [this.backend.realm, JSON.stringify([{ ...owner, ...event }])],
    );
    return added.length > 0;
  }

  async resultOf(
    { task, taskCreatedAt }: StepOwner,
    name: string,
  ): Promise<string | undefined> {
    const [row] = await this.load<{ value?: string }>(
      `select value from task_steps where ${OWNER} and name = $4 and event = 'finished'`,
      [task, taskCreatedAt, name],
    );
    return row?.value;
  }

  /** Those of these tasks that have a finished step with an undo task. */
  async withUndo(ids: string[]): Promise<string[]> {
    const rows = await this.load<{ task: string }>(
      `select distinct task from task_steps where realm = $1 and task = any($2) and "undoTask" is not null`,
      [ids],
    );
    return rows.map(({ task }) => task);
  }

  async markUndone(ids: string[]): Promise<void> {
    await this.database.query(
      `insert into task_steps (realm, task, "taskCreatedAt", name, event, at)
       select distinct realm, task, "taskCreatedAt", '', 'undone', $3::bigint from task_steps where realm = $1 and task = any($2)
       on conflict do nothing`,
      [this.backend.realm, ids, Date.now()],
    );
  }

  /**
   * The select does not see the insert beside it, and so gives only earlier events. `offset 0` makes PostgreSQL
   * look up each new row by the primary key. Without it, the planner prefers a join that reads every task's steps.
   */
  private async insert(rows: Row[]): Promise<Row[]> {
    const earlier: Row[] = [];
    for (const page of toPages(rows, ({ value = '' }) => value.length)) {
      const found = await this.load<Row>(
        `select old.* from ${NEW_ROWS}, lateral (
           select ${COLUMNS} from task_steps
            where realm = $1 and task = new.task and "taskCreatedAt" = new."taskCreatedAt" and name = any(array[new.name, ''])
           offset 0) as old`,
        [JSON.stringify(page)],
        `added as (insert into task_steps (realm, ${COLUMNS}) select $1, ${COLUMNS} from ${NEW_ROWS} on conflict do nothing),`,
      );
      earlier.push(...found);
    }
    return earlier;
  }

  /** `$1` is the realm. The rows come as JSON, which gives a `bigint` as a number and leaves out nulls. */
  private async load<T>(
    select: string,
    values: unknown[],
    before = '',
  ): Promise<T[]> {
    const [{ found }] = await this.database.query<{ found: T[] | null }>(
      `with ${before} found as (${select}) select json_strip_nulls(json_agg(found)) as found from found`,
      [this.backend.realm, ...values],
      { prepare: true },
    );
    return found ?? [];
  }
}
