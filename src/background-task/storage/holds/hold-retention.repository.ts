import { Injectable } from '@nestjs/common';
import type { FinalState } from '../../task-life.js';
import { idsOf } from '../pages.js';
import { HoldTable } from './hold-table.js';

/** The most holds that one call of `expired` gives. */
export const MAX_EXPIRED = 10_000;

export interface RetentionRules {
  /** A task that ended before these times is removed. */
  succeededBefore: number;
  failedBefore: number;
  /** A task is also removed if its queue has this many newer ended tasks, provided that it ended before `excessBefore`. */
  keepCount: number;
  excessBefore: number;
}

/** Whether an unfinished continuation follows the task. The starter's previous version wrote only `predecessor`. */
function isFollowed(id: string): string {
  return `(exists (select from task_holds where follows = ${id} and "endedAt" is null)
        or exists (select from task_holds where realm = $1 and predecessor = ${id} and stage = 'awaiting'))`;
}

/** The statements that find and remove the holds of tasks that ended long ago. */
@Injectable()
export class HoldRetention {
  constructor(private readonly table: HoldTable) {}

  /**
   * Those of these ended jobs that must be kept. A job is needed while a continuation of it has not ended,
   * and while its hold is still released, since the dispatcher has then not learnt of its end.
   */
  async stillNeeded(ids: string[]): Promise<string[]> {
    return idsOf(
      await this.table.query(
        `select id from unnest($2::text[]) as task(id)
          where ${isFollowed('task.id')}
             or exists (select from task_holds where realm = $1 and id = task.id and stage = 'released')`,
        ids,
      ),
    );
  }

  /**
   * The holds to remove. A batch's members are not listed, since they are removed with the batch. `tasks` is
   * their number, or 1 for any other hold.
   */
  expired(rules: RetentionRules): Promise<{ id: string; tasks: number }[]> {
    return this.table.query(
      `select id, tasks from (
         select id, stage, "endedAt", tasks,
                sum(tasks) over (partition by queue, stage = 'succeeded' order by "endedAt" desc, id) - tasks as newer
           from task_holds, lateral greatest((counts ->> 'total')::int, 1) as tasks
          where realm = $1 and "endedAt" is not null and batch is null) as ended
        where ("endedAt" < case when stage = 'succeeded' then $2::bigint else $3::bigint end
               or (newer >= $4 and "endedAt" < $5))
          and not ${isFollowed('ended.id')}
        limit ${MAX_EXPIRED}`,
      rules.succeededBefore,
      rules.failedBefore,
      rules.keepCount,
      rules.excessBefore,
    );
  }

  /**
   * Removes these holds with their members, and resolves with all that went. It keeps a hold that
   * has been retried since `time`, that the dispatcher has yet to check, or that another transaction
   * has locked. A batch stays as long as any member does. Call it under `Holds.exclusively`.
   */
  async remove(
    ids: string[],
    time: number,
  ): Promise<{ id: string; queue: string; stage: FinalState }[]> {
    return this.table.query(
      `with ended as materialized (
         select id from task_holds
          where realm = $1 and id = any($2) and coalesce("endedAt" <= $3 and "lookAt" is null, false) for update skip locked),
       members as materialized (
         select id from task_holds where realm = $1 and batch = any(array(table ended)) for update skip locked),
       kept as (
         select batch from task_holds where realm = $1 and batch = any(array(table ended)) and id not in (table members))
       delete from task_holds where realm = $1 and id = any(array(table members union all (table ended except table kept)))
       returning id, queue, stage`,
      ids,
      time,
    );
  }
}
