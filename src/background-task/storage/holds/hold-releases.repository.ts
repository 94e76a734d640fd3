import { Injectable } from '@nestjs/common';
import { PAGE_SIZE } from '../pages.js';
import { fields, HoldTable } from './hold-table.js';
import type { Hold } from './hold.js';
import { SIZE } from './holds.repository.js';

/** The most blocked holds that one statement releases. */
export const MAX_RELEASED = 2 * PAGE_SIZE;

const RELEASED_FIELDS = [
  ...(['id', 'queue', 'name', 'round', 'key', 'series'] as const),
  ...(['predecessorOnly', 'hasSleepingJob'] as const),
];

/** A hold whose task is in its queue, or on its way there. `size` is that of its payload. */
export type Released = Pick<Hold, (typeof RELEASED_FIELDS)[number]> & {
  size: number;
};

/** What this process's code says about tasks. It overrides what older code stored with them. */
export interface DeployedRules {
  /** By task name. A `max` of null means that the class has no concurrency limit. */
  tasks: Record<string, { max: number | null; queue: string }>;
  /** The registered queues. */
  queues: string[];
  /**
   * When this process started. A hold from after that time may be from newer code, as in a rolling
   * deploy. So such a hold keeps a limit or a queue that this process does not know.
   */
  since: number;
}

const RULES = `($2::jsonb -> 'tasks')`;
const IS_OLDER = `"createdAt" < ($2::jsonb ->> 'since')::bigint`;
/** The blocked holds of the key `wanted.key`, in their order. */
const LINE = `from task_holds where key = wanted.key and stage = 'blocked' order by turn`;

/**
 * For each row `wanted`, this gives `head`, the first hold in the key's line, and `room`, how many
 * more of the key's tasks may be released. The head's class decides the limit, and `head.max` is null
 * where that class has lost its limit. The permits are read in order, or the planner would take a
 * bitmap scan, which visits every hold that has ended since the last vacuum.
 */
const ROOM = `
  lateral (select name, case when ${RULES} -> name ->> 'max' is not null then (${RULES} -> name ->> 'max')::int
                             when ${RULES} ? name and ${IS_OLDER} then null else max end as max
           ${LINE} limit 1) as head,
  lateral (select coalesce(head.max - count(*), ${MAX_RELEASED}) as room
             from (select from task_holds where permit = wanted.key order by turn limit coalesce(head.max, 0)) as permits) as free`;

/** The statements that release holds within their keys' limits, and that find released ones again. */
@Injectable()
export class HoldReleases {
  constructor(private readonly table: HoldTable) {}

  /**
   * Releases the holds in `ids`, and for each key as many blocked holds as it has room for, oldest
   * first. The cost follows the number of keys, not the number of tasks that wait. No payload is read.
   * Call it under `Holds.exclusively`.
   *
   * If another transaction has locked a hold that is next, its key is left for a later pass. A task
   * that has no job yet, and whose queue is no longer registered, goes to its class's present queue.
   */
  async release(
    ids: string[],
    keys: string[],
    rules: DeployedRules,
  ): Promise<Released[]> {
    if (ids.length === 0 && keys.length === 0) return [];
    const released = await this.table.load<Released & { turn: number }>(
      `update task_holds
          set stage = 'released', round = round + 1, "lookAt" = null,
              queue = case when round = 0 and parked is null and not $2::jsonb -> 'queues' ? queue and ${IS_OLDER}
                           then coalesce(${RULES} -> name ->> 'queue', queue) else queue end
        where realm = $1 and id = any($3::text[] || array(
          with next as materialized (
            select wanted.key, line.id from unnest($4::uuid[]) as wanted(key), ${ROOM},
                   lateral (select id, name, "createdAt" ${LINE} limit room) as line
             where head.max is not null or (line.name = head.name and ${IS_OLDER})
             limit ${MAX_RELEASED}),
          lockable as materialized (
            select id from task_holds where realm = $1 and id = any(array(select id from next)) for no key update skip locked)
          select id from next where key not in (select key from next where id not in (table lockable))))
       returning ${fields(RELEASED_FIELDS)}, ${SIZE}, turn`,
      JSON.stringify(rules),
      ids,
      keys,
    );
    return released.sort((a, b) => a.turn - b.turn);
  }

  /** A page of the keys that have blocked holds, beginning after the key `after`, and whether each has room. */
  blockedKeys(
    after: string | undefined,
    rules: DeployedRules,
  ): Promise<{ key: string; hasRoom: boolean }[]> {
    // The recursion jumps from key to key in the index, and reads none of the holds between.
    const nextKey = (last: string): string =>
      `select key, realm from task_holds where stage = 'blocked' and key > ${last} order by key limit 1`;
    return this.table.query(
      `with recursive keys as (
         (${nextKey('$3::uuid')}) union all select next.* from keys, lateral (${nextKey('keys.key')}) as next)
       select key, room > 0 as "hasRoom"
         from (select key from keys where realm = $1 limit ${PAGE_SIZE}) as wanted, ${ROOM}`,
      JSON.stringify(rules),
      after ?? '00000000-0000-0000-0000-000000000000',
    );
  }

  /** A page of all the released holds, beginning after this position. */
  page(after: number): Promise<(Released & { position: number })[]> {
    return this.table.load(
      `select position, ${fields(RELEASED_FIELDS)}, ${SIZE} from task_holds
        where realm = $1 and stage = 'released' and position > $2 order by position limit ${PAGE_SIZE}`,
      after,
    );
  }

  /** The unfinished members of these batches that have been in their queue. */
  membersWithJobs(batches: string[]): Promise<Pick<Hold, 'id' | 'queue'>[]> {
    return this.table.query(
      `select id, queue from task_holds where realm = $1 and batch = any($2) and "endedAt" is null and round > 0`,
      batches,
    );
  }

  /** Whether a task or schedule with one of these names waits behind the released hold, in its key or series. */
  async holdsUp(
    { id, key, series }: Released,
    names: string[],
  ): Promise<boolean> {
    const found = await this.table.query(
      `select where exists (select from task_holds where key = $3 and stage = 'blocked' and name = any($5))
                 or exists (select from task_holds where realm = $1 and series = $4 and "endedAt" is null and id <> $2 and name = any($5))
                 or exists (select from task_schedules where id = $4 and name = any($5))`,
      id,
      key,
      series,
      names,
    );
    return found.length > 0;
  }
}
