import { Injectable } from '@nestjs/common';
import { QueueBackend } from '../queue-backend.js';
import { literal } from '../sql-literal.js';
import { TaskDatabase } from '../task-database.js';
import type { Hold } from './hold.js';

// What the repositories of this folder share. No SQL on `task_holds` is written outside the folder.
//
// Besides the fields of a `Hold`, a row has these columns:
// - `realm`: which backend and prefix the task belongs to. See `QueueBackend.realm`.
// - `position`: the order in which rows were inserted.
// - `turn`: the order within a concurrency key. A retry takes a new turn.
// - `predecessor`: the id in `after`.
// - `permit`: the `key` while the hold is released. A key has room while it has fewer permits than its limit.

/** The fields whose columns have other names. Processes of the starter's previous version share the table, so these stay. */
const COLUMN_OF: Partial<Record<keyof Hold, string>> = {
  checkAt: 'lookAt',
  debounceDeadline: 'latestAt',
  predecessorOnly: 'adopted',
  hasSleepingJob: 'parked',
  cancelledByPredecessor: 'orphaned',
};

const SMALL_FIELDS = [
  ...(['id', 'queue', 'name', 'stage', 'priority', 'round', 'counts'] as const),
  ...([
    'createdAt',
    'runAt',
    'endedAt',
    'checkAt',
    'debounceDeadline',
  ] as const),
  ...(['after', 'follows', 'key', 'max', 'series', 'batch'] as const),
  ...(['predecessorOnly', 'hasSleepingJob', 'cancelledByPredecessor'] as const),
];
const ALL_FIELDS = [...SMALL_FIELDS, 'data', 'run'] as const;

/** A select list that gives these fields of a hold. */
export function fields(names: readonly (keyof Hold)[]): string {
  return names
    .map((name) => `"${COLUMN_OF[name] ?? name}" as "${name}"`)
    .join();
}

/** Select lists for a hold without its payload and result, and with them. */
export const SMALL = fields(SMALL_FIELDS);
export const WHOLE = fields(ALL_FIELDS);

/** The column list for an insert. */
export const COLUMNS = ALL_FIELDS.map(
  (name) => `"${COLUMN_OF[name] ?? name}"`,
).join();

/** The holds in the parameter `$2`, which comes from `toRows`, as a table. */
export const NEW_ROWS = 'json_populate_recordset(null::task_holds, $2)';

export function toRows(holds: Hold[]): string {
  return JSON.stringify(
    holds.map((hold) => ({
      ...hold,
      lookAt: hold.checkAt,
      latestAt: hold.debounceDeadline,
      adopted: hold.predecessorOnly,
      parked: hold.hasSleepingJob,
      orphaned: hold.cancelledByPredecessor,
    })),
  );
}

/** Runs statements for this process's realm. Each joins the surrounding transaction. */
@Injectable()
export class HoldTable {
  readonly realm: string;
  /** For an expression that takes no parameters. */
  readonly isOwnRealm: string;

  constructor(
    private readonly database: TaskDatabase,
    { realm }: QueueBackend,
  ) {
    this.realm = realm;
    this.isOwnRealm = `realm = ${literal(realm)}`;
  }

  /** `$1` is the realm, and `values` follow from `$2`. */
  query<Row>(text: string, ...values: unknown[]): Promise<Row[]> {
    return this.database.query(text, [this.realm, ...values]);
  }

  /** `query` through JSON, which gives a `bigint` as a number and leaves out the columns that are null. */
  async load<Row = Hold>(text: string, ...values: unknown[]): Promise<Row[]> {
    const [{ found }] = await this.query<{ found: Row[] | null }>(
      `with found as (${text}) select json_strip_nulls(json_agg(found)) as found from found`,
      ...values,
    );
    return found ?? [];
  }
}
