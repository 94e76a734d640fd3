import { Injectable } from '@nestjs/common';
import { toPages } from '../pages.js';
import type { NextWork } from '../poller.service.js';
import { COLUMNS, HoldTable, NEW_ROWS, toRows } from './hold-table.js';
import type { Hold } from './hold.js';

/** The most series that one merge takes. */
const MERGE_PAGE = 100;
/** A pending task still takes edits for this long after its deadline, if the dispatcher has not got to it. */
const LATE_MS = 250;

/** The pending task that an edit went to, or will go to. */
export type PendingTask = Pick<Hold, 'id' | 'series' | 'createdAt' | 'runAt'>;

/** An edit that is not merged yet has its `data`. A merged one names the task that it went to. */
export type Edit = Hold & { mergedInto?: string };

const NEXT_RUN = `least(greatest(excluded."runAt", old."runAt"), old."latestAt")`;
/** An edit gives the pending task its payload, caller and priority, and postpones its run. */
const INTO_PENDING = `
  on conflict (series) where stage = 'debouncing' do update
     set data = excluded.data, priority = excluded.priority, key = excluded.key, max = excluded.max,
         "runAt" = ${NEXT_RUN}, "lookAt" = ${NEXT_RUN}`;

/** Adds the tags that the tasks in `pending` have newly got to the index. Only an envelope with tags is parsed. */
const INDEX_TAGS = `
  tagged as (
    insert into task_tags (realm, tag, task)
    select $1, tags.tag, pending.id from pending,
           json_array_elements_text(case when strpos(data, '"tags":') > 0 then data::json -> 'tags' end) as tags(tag)
     where not exists (select from task_tags where task = pending.id and realm = $1 and tag = tags.tag))`;

/** Whether the pending task `hold` waits behind another task of its series. */
const IS_BEHIND = `exists (select from task_holds where series = hold.series and "endedAt" is null and id <> hold.id)`;

/**
 * The statements of debouncing. An **edit** is one enqueue of a debounced task. Each series has at most
 * one **pending task**, a hold in the stage `debouncing`, and edits are merged into it.
 *
 * An edit inside an application's transaction must not change the pending task's row, since
 * transactions would then wait for each other, deadlock, or fail at a stricter isolation level. Such an
 * edit is only inserted into `task_edits`, and is merged after the commit. Its `id` is the one that the
 * enqueue answered with. If that id was new (`isNew`) and the edit went to a task with another id, the
 * row stays without its payload, so that the id still leads to the task (`mergedInto`). A trigger gives
 * the row a new `position` at the commit, so that positions follow the order of the commits.
 */
@Injectable()
export class Edits {
  constructor(private readonly table: HoldTable) {}

  nextMerge(): NextWork {
    return `select 0 from task_edits where ${this.table.isOwnRealm} and "mergedInto" is null limit 1`;
  }

  /**
   * Inserts edits, one for each series. Each takes the id of its series' pending task, or of a
   * committed edit that is about to become one.
   *
   * The key-share lock makes no other edit wait. It only keeps the dispatcher from releasing the
   * pending task before this transaction has ended. A task past its deadline is not locked, or
   * overlapping transactions could keep it from ever running. At a stricter isolation level, reading
   * or locking either table could fail the transaction, so there each edit has a new id.
   */
  insert(edits: Hold[]): Promise<PendingTask[]> {
    const mayRead = `current_setting('transaction_isolation') = 'read committed'`;
    return this.inPages(
      edits,
      `insert into task_edits (realm, id, "isNew", "createdAt", series, queue, name, priority, key, max, "runAt", "latestAt", data)
       select $1, coalesce(pending.id, earlier.id, new.id), coalesce(pending.id, earlier.id) is null,
              coalesce(pending."createdAt", earlier."createdAt", new."createdAt"),
              series, queue, name, priority, key, max, "runAt", "latestAt", data
         from ${NEW_ROWS} as new
         left join lateral (
           select id, "createdAt" from task_holds as hold
            where ${mayRead} and series = new.series and stage = 'debouncing'
              and ("latestAt" > new."createdAt" or ${IS_BEHIND})
              for key share of hold skip locked) as pending on true
         left join lateral (
           select id, "createdAt" from task_edits
            where ${mayRead} and realm = $1 and series = new.series and "mergedInto" is null and "isNew"
            order by position limit 1) as earlier on true`,
    );
  }

  /** Merges edits, one for each series, straight into their pending tasks. Only for a short transaction of the task system's own. */
  async apply(edits: Hold[]): Promise<PendingTask[]> {
    // A steady stream of edits keeps the pending task's row locked, so the dispatcher might never get to move
    // the task on at its deadline. The edit therefore moves an overdue task to `scheduled` itself. The inner
    // lock waits for other edits. The outer lock skips a task that an open transaction has edited.
    await this.table.query(
      `update task_holds set stage = 'scheduled', "lookAt" = "runAt"
        where realm = $1 and id = any(array(
          select id from task_holds where realm = $1 and id = any(array(
            select id from task_holds as hold
             where realm = $1 and series = any($2) and stage = 'debouncing' and "latestAt" < $3 and not ${IS_BEHIND}
             order by series for no key update)) for update skip locked))`,
      edits.map(({ series }) => series),
      Date.now() - LATE_MS,
    );
    return this.inPages(
      edits,
      `insert into task_holds as old (realm, ${COLUMNS}) select $1, ${COLUMNS} from ${NEW_ROWS} ${INTO_PENDING}`,
      `, ${INDEX_TAGS}`,
    );
  }

  /** A page of the series that have edits to merge, beginning after the series `after`. */
  async unmergedSeries(after?: string): Promise<string[]> {
    const rows = await this.table.query<{ series: string }>(
      `select distinct series from task_edits
        where realm = $1 and "mergedInto" is null and ($2::uuid is null or series > $2) order by series limit ${MERGE_PAGE}`,
      after,
    );
    return rows.map(({ series }) => series);
  }

  /**
   * Merges the committed edits of these series. The last edit of each wins, and its payload is copied
   * inside the server. Where a series has no pending task, its edits become one, under their first new
   * id. If all of them had the id of a task that has been released since, the new task gets a random id.
   */
  async merge(series: string[]): Promise<void> {
    await this.table.query(
      `with edits as materialized (
         select position, id, "isNew", series, "latestAt" from task_edits
          where realm = $1 and series = any($2) and "mergedInto" is null order by position for update),
       summary as (
         select max(position) as position, min("latestAt") as deadline,
                coalesce((array_agg(id order by position) filter (where "isNew"))[1], gen_random_uuid()::text) as id
           from edits group by series),
       pending as (
         insert into task_holds as old
                (realm, id, queue, name, stage, priority, round, key, max, series, data, "createdAt", "latestAt", "runAt", "lookAt")
         select $1, summary.id, queue, name, 'debouncing', priority, 0, key, max, series, data, "createdAt", deadline,
                least("runAt", deadline), least("runAt", deadline)
           from summary join task_edits using (position) order by series
         ${INTO_PENDING} returning id, series, data),
       ${INDEX_TAGS},
       merged as (
         select position, pending.id, "isNew" and edits.id <> pending.id as stays from edits join pending using (series)),
       stayed as (
         update task_edits set "mergedInto" = merged.id, data = null
           from merged where task_edits.position = merged.position and stays)
       delete from task_edits where position = any(array(select position from merged where not stays))`,
      series,
    );
  }

  /** The latest edit with each of these ids, without its payload unless that is asked for. */
  async find(ids: string[], { withData = false } = {}): Promise<Edit[]> {
    if (ids.length === 0) return [];
    return this.table.load(
      `select distinct on (id) id, queue, name, 'debouncing' as stage, priority, 0 as round, series,
              "createdAt", "runAt", "mergedInto", case when $3 then data end as data
         from task_edits where realm = $1 and id = any($2) order by id, "mergedInto" nulls last, position desc`,
      ids,
      withData,
    );
  }

  /** `more` has further parts of the statement, which may read the inserted rows as `pending`. */
  private async inPages(
    edits: Hold[],
    insert: string,
    more = '',
  ): Promise<PendingTask[]> {
    const tasks: PendingTask[] = [];
    for (const page of toPages(edits, ({ data = '' }) => data.length)) {
      const rows = await this.table.query<PendingTask>(
        `with pending as (${insert} returning *) ${more}
         select id, series, "createdAt"::float8, "runAt"::float8 from pending`,
        toRows(page),
      );
      tasks.push(...rows);
    }
    return tasks;
  }
}
