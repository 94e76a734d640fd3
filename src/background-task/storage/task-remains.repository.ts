import { Injectable } from '@nestjs/common';
import type { FinalState } from '../task-life.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** Removes what is stored of a task besides its job and its hold: steps, tags, actions, the unique key and merged edits. */
@Injectable()
export class TaskRemains {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /**
   * Retention passes the tasks' final state as `keepKeysAs`. A unique key whose `forMs` has not passed then
   * stays taken, and stores that state for a later enqueue to return. A key that an open transaction has
   * locked is being taken by a new task, and is left alone.
   */
  async remove(ids: string[], keepKeysAs?: FinalState): Promise<void> {
    if (ids.length === 0) return;
    await this.database.query(
      `with steps as (delete from task_steps where realm = $1 and task = any($2)),
            tags as (delete from task_tags where realm = $1 and task = any($2)),
            actions as (delete from task_actions where realm = $1 and task = any($2)),
            edits as (delete from task_edits where realm = $1 and "mergedInto" = any($2)),
            keys as materialized (
              select key, coalesce($3::text is not null and until > $4, false) as stays from task_unique_keys
               where realm = $1 and task = any($2) for update skip locked),
            kept as (update task_unique_keys set "removedAs" = $3 where key = any(array(select key from keys where stays)))
       delete from task_unique_keys where key = any(array(select key from keys where not stays))`,
      [this.backend.realm, ids, keepKeysAs, Date.now()],
    );
  }

  /**
   * Removes these tasks' ids from the wake-up requests and from the schedules' `lastTask`. Both would be
   * cleared in time anyway, but a delete must leave no trace.
   */
  async removeMentions(ids: string[]): Promise<void> {
    await this.database.query(
      `with wake_ups as (delete from task_wake_ups where position = any(array(
              select position from task_wake_ups where realm = $1 and id = any($2) for update skip locked)))
       update task_schedules set "lastTask" = null where id = any(array(
         select id from task_schedules where "lastTask" = any($2) for update skip locked))`,
      [this.backend.realm, ids],
    );
  }
}
