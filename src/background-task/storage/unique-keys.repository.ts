import { Injectable } from '@nestjs/common';
import type { FinalState } from '../task-life.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** A row of `task_unique_keys`: the last task that took a unique key. Whether that task has ended is read from the task. */
export interface KeyOwner {
  /** A hash of the realm, the task's name and the key. */
  key: string;
  task: string;
  createdAt: number;
  /** The task's `Caller` as JSON. */
  caller?: string | null;
  /** With `forMs`: the key stays taken until then, even after the task has ended. */
  until?: number | null;
  /** The state that the task had when retention removed it, if that was before `until`. */
  removedAs?: FinalState | null;
}

/** The row's `xmin`, which changes whenever the key is taken, also by a retry of the same task. */
export type Versioned = KeyOwner & { version: string };

const COLUMNS = `key, task, "createdAt", caller, until`;

/** Each statement joins the surrounding transaction. */
@Injectable()
export class UniqueKeys {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /** Takes the keys that have never had an owner, and resolves with those. The keys are sorted, so that two calls cannot deadlock. */
  async takeNew(owners: KeyOwner[]): Promise<string[]> {
    const rows = await this.database.query<{ key: string }>(
      `insert into task_unique_keys (realm, ${COLUMNS})
       select $1, ${COLUMNS} from json_populate_recordset(null::task_unique_keys, $2) order by key
       on conflict do nothing returning key`,
      [this.backend.realm, JSON.stringify(owners)],
    );
    return rows.map(({ key }) => key);
  }

  /** Takes each key only if its row still has this `version`, and resolves with the keys that it took. */
  async takeOver(owners: Versioned[]): Promise<string[]> {
    if (owners.length === 0) return [];
    const rows = await this.database.query<{ key: string }>(
      `with new as (
         select * from json_to_recordset($1) as new(key uuid, task text, "createdAt" bigint, caller text, until bigint, version text)),
       locked as materialized (
         select key from task_unique_keys as old join new using (key) where old.xmin::text = new.version order by key for update of old)
       update task_unique_keys as old
          set task = new.task, "createdAt" = new."createdAt", caller = new.caller,
              until = greatest(old.until, new.until), "removedAs" = null
         from new join locked using (key) where old.key = new.key returning old.key`,
      [JSON.stringify(owners)],
    );
    return rows.map(({ key }) => key);
  }

  ownersOf(keys: string[]): Promise<Versioned[]> {
    return this.database.query(
      `select key, task, "createdAt"::float8, caller, until::float8, "removedAs", xmin::text as version
         from task_unique_keys where key = any($1)`,
      [keys],
    );
  }

  /** Removes a page of the rows whose task is gone and whose time is over. */
  async removeExpired(): Promise<void> {
    await this.database.query(
      `delete from task_unique_keys where key = any(array(
         select key from task_unique_keys where "removedAs" is not null and until < $1 limit 100000 for update skip locked))`,
      [Date.now()],
    );
  }
}
