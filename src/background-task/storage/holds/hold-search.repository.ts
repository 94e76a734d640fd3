import { Injectable } from '@nestjs/common';
import { HELD, type Stage } from '../../task-life.js';
import type { ScanFilter, ScannedTask } from '../jobs.js';
import { idsOf } from '../pages.js';
import { scanSql, type ScanSource } from '../scan-sql.js';
import { HoldTable } from './hold-table.js';
import type { Hold } from './hold.js';

const SCAN_SOURCE: ScanSource = {
  createdAt: '"createdAt"',
  error: `case when stage <> 'succeeded' then run::json ->> 'error' end`,
  caller: `data::json ->> 'caller'`,
  payload: `data::json ->> 'payload'`,
};

export interface ScannedHold extends ScannedTask {
  queue: string;
  stage: Stage;
  /** For a batch: whether a member has run to its end. */
  hasBegun: boolean | null;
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
  scan(
    queues: string[],
    stages: string[],
    filter: ScanFilter,
  ): Promise<ScannedHold[]> {
    const { columns, where, values } = scanSql(filter, SCAN_SOURCE, 4);
    return this.table.query(
      `select id, queue, name, stage, "createdAt"::float8, "endedAt"::float8 as "finishedAt",
              (counts ->> 'succeeded')::int + (counts ->> 'failed')::int > 0 as "hasBegun", ${columns}
         from task_holds
        where realm = $1 and queue = any($2) and adopted is null
          and (stage = any($3) or (round > 1 and stage <> 'succeeded') or parked) and ${where}
        order by position`,
      queues,
      stages,
      ...values,
    );
  }

  /** The released tasks that count against a key's limit. */
  usingKey(key: string): Promise<Pick<Hold, 'id' | 'queue'>[]> {
    return this.table.query(
      `select id, queue from task_holds where realm = $1 and permit = $2`,
      key,
    );
  }

  /** The ids of the unfinished tasks of a debounce key or schedule that are no longer waiting for an earlier task of it. */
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
