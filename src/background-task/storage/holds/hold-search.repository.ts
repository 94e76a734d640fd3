import { Injectable } from '@nestjs/common';
import { HELD, type Stage } from '../../task-life.js';
import { ERROR_START, type ScanFilter } from '../jobs.js';
import { idsOf } from '../pages.js';
import { HoldTable } from './hold-table.js';
import type { Hold } from './hold.js';

/** What a search needs of a hold. */
export interface HoldBrief {
  id: string;
  queue: string;
  name: string;
  stage: Stage;
  createdAt: number;
  /** 0 until it has ended. */
  finishedAt: number;
  /** For a batch: whether a member has run to its end. */
  hasBegun: boolean | null;
  /** The start of its stored error, which has the error's name. */
  error: string | null;
}

/** Questions about holds that operators and limits ask. None of them changes a hold. */
@Injectable()
export class HoldSearch {
  constructor(private readonly table: HoldTable) {}

  /** How many of a queue's tasks are held. A task with a sleeping job is counted with the queue's jobs instead. */
  async count(queue: string): Promise<number> {
    const [{ count }] = await this.table.query<{ count: number }>(
      `select count(*)::int from task_holds where realm = $1 and queue = $2
          and stage = any($3) and parked is null`,
      queue,
      HELD,
    );
    return count;
  }

  /**
   * The matching holds in these stages. Whatever their stage, it also gives the holds of tasks that
   * were retried or have a sleeping job, since the job of such a task may show a state that is out of date.
   */
  briefs(
    queues: string[],
    stages: string[],
    { name, since, caller }: ScanFilter,
  ): Promise<HoldBrief[]> {
    const callerHas = (part: string): string =>
      `(${part}::text is null or strpos(data::json ->> 'caller', ${part}) > 0)`;
    return this.table.query(
      `select id, queue, name, stage, "createdAt"::float8, coalesce("endedAt", 0)::float8 as "finishedAt",
              (counts ->> 'succeeded')::int + (counts ->> 'failed')::int > 0 as "hasBegun",
              case when stage <> 'succeeded' then left(run::json ->> 'error', ${ERROR_START}) end as error
         from task_holds
        where realm = $1 and queue = any($2) and adopted is null
          and (stage = any($3) or (round > 1 and stage <> 'succeeded') or parked)
          and ($4::text is null or name = $4) and ($5::bigint is null or "createdAt" >= $5)
          and ${callerHas('$6')} and ${callerHas('$7')}
        order by position`,
      queues,
      stages,
      name,
      since,
      caller[0],
      caller[1],
    );
  }

  /** The released tasks that count against a key's limit. */
  usingKey(key: string): Promise<Pick<Hold, 'id' | 'queue'>[]> {
    return this.table.query(
      `select id, queue from task_holds where realm = $1 and permit = $2`,
      key,
    );
  }

  /** The ids of the tasks of a series that have got their turn and have not ended. */
  async underWayInSeries(series: string): Promise<string[]> {
    return idsOf(
      await this.table.query(
        `select id from task_holds
          where realm = $1 and series = $2 and "endedAt" is null and stage in ('blocked', 'released')`,
        series,
      ),
    );
  }

  /** Whether one of these tasks, or a member of one of these batches, has yet to get room in the key. */
  async anyNeedsKey(ids: string[], key: string): Promise<boolean> {
    const found = await this.table.query(
      `select from task_holds where realm = $1 and (id = any($2) or batch = any($2)) and key = $3
          and "endedAt" is null and permit is null limit 1`,
      ids,
      key,
    );
    return found.length > 0;
  }
}
