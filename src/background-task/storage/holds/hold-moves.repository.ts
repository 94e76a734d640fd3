import { Injectable } from '@nestjs/common';
import { HELD, type Stage } from '../../task-life.js';
import { idsOf, PAGE_SIZE, toPages } from '../pages.js';
import type { NextWork } from '../poller.service.js';
import { fields, HoldTable, SMALL } from './hold-table.js';
import { AT_ONCE, type Hold } from './hold.js';

/** What ending a released hold needs. This is read for every task that ends, so it is kept small. */
const TO_END = [
  ...(['id', 'queue', 'stage', 'round'] as const),
  ...(['key', 'series', 'batch', 'predecessorOnly'] as const),
];

/** A SQL condition for the undo tasks, not yet started, of the tasks whose ids are in `$2`. */
const STANDBY = `realm = $1 and follows = any($2) and "endedAt" is null and stage = 'standby'`;

/**
 * The statements that find holds to move, and move them in bulk. Call them under `Holds.exclusively`.
 *
 * An application's open transaction may have locked a row, and waiting for it would stop every held
 * task of the fleet. So each method whose name begins with `lock` leaves such rows out.
 */
@Injectable()
export class HoldMoves {
  constructor(private readonly table: HoldTable) {}

  nextCheck(): NextWork {
    return `select min("lookAt") from task_holds where ${this.table.isOwnRealm} and "lookAt" is not null`;
  }

  /** A page of the holds whose `checkAt` has come. */
  lockDue(): Promise<Hold[]> {
    return this.table.load(
      `select ${SMALL} from task_holds where realm = $1 and "lookAt" <= $2
        order by "lookAt", turn limit ${PAGE_SIZE} for update skip locked`,
      Date.now(),
    );
  }

  lock(ids: string[]): Promise<Hold[]> {
    return this.lockFields(SMALL, ids);
  }

  /** `lock` with only the fields that ending a released hold needs. The others are unset. */
  lockToEnd(ids: string[]): Promise<Hold[]> {
    return this.lockFields(fields(TO_END), ids);
  }

  /** A page of the continuations that wait for these tasks, and a row in the stage `standby` for each task that has undo tasks. */
  waitingFor(
    predecessors: string[],
  ): Promise<{ id: string; stage: 'awaiting' | 'standby' }[]> {
    return this.table.query(
      `(select id, stage from task_holds where realm = $1 and stage = 'awaiting' and predecessor = any($2)
         order by predecessor, turn limit ${PAGE_SIZE})
       union all
       select distinct follows, stage from task_holds where ${STANDBY}`,
      predecessors,
    );
  }

  /**
   * Starts the undo tasks of these tasks. For each task, the undo of its last step is due now, and every
   * other undo waits for the undo of the step after it.
   */
  async startUndos(tasks: string[]): Promise<void> {
    await this.table.query(
      `with undo as (
         select id, lead(id) over newer as newer_id, lead(queue) over newer as newer_queue
           from task_holds where ${STANDBY} window newer as (partition by follows order by turn))
       update task_holds
          set stage = case when newer_id is null then 'scheduled' else 'awaiting' end,
              "lookAt" = case when newer_id is null then ${AT_ONCE} end, "runAt" = $3,
              after = case when newer_id is not null
                           then jsonb_build_object('id', newer_id, 'queue', newer_queue, 'runAnyway', true) end
         from undo where realm = $1 and task_holds.id = undo.id`,
      tasks,
      Date.now(),
    );
  }

  /** Removes the undo tasks of these tasks, and resolves with their ids. */
  async removeUndos(tasks: string[]): Promise<string[]> {
    return idsOf(
      await this.table.query(
        `delete from task_holds where ${STANDBY} returning id`,
        tasks,
      ),
    );
  }

  /** Makes the continuations of the task `from` wait for the task `to`. */
  async changePredecessor(from: string, to: string): Promise<void> {
    await this.table.query(
      `update task_holds set after = after || jsonb_build_object('id', $3::text), follows = $3, "lookAt" = ${AT_ONCE}
        where realm = $1 and stage = 'awaiting' and predecessor = $2`,
      from,
      to,
    );
  }

  /** The stages of the unfinished tasks of these series. */
  async stagesInSeries(
    series: string[],
  ): Promise<{ series: string; stage: Stage }[]> {
    if (series.length === 0) return [];
    return this.table.query(
      `select series, stage from task_holds where realm = $1 and series = any($2) and "endedAt" is null`,
      series,
    );
  }

  /**
   * Has the dispatcher check the next tasks of these series. A row that another transaction has locked is
   * skipped, and is checked at its existing `checkAt` instead.
   */
  async checkSeries(series: string[]): Promise<void> {
    if (series.length === 0) return;
    await this.table.query(
      `update task_holds set "lookAt" = "runAt" where realm = $1 and id = any(array(
         select id from task_holds
          where series = any($2) and "endedAt" is null and stage in ('debouncing', 'scheduled')
            for no key update skip locked))`,
      series,
    );
  }

  /**
   * Makes these held tasks, and the held members of these batches, due now. A debounced task can then
   * be postponed no further. Resolves with those of the given ids for which a row was locked.
   */
  async makeDue(ids: string[]): Promise<string[]> {
    const notDue = `from task_holds where realm = $1 and (id = any($2) or batch = any($2)) and stage = any($3) and "runAt" > $4`;
    const locked = await this.table.query<{ id: string }>(
      `with changed as (
         update task_holds
            set "runAt" = $4, "latestAt" = case when "latestAt" is not null then $4 end,
                "lookAt" = case when stage = 'awaiting' then "lookAt" else ${AT_ONCE} end
          where realm = $1 and id = any(array(select id ${notDue} for no key update skip locked))
         returning id)
       select distinct case when id = any($2) then id else batch end as id ${notDue} and id not in (table changed)`,
      ids,
      HELD,
      Date.now(),
    );
    return idsOf(locked);
  }

  /**
   * These holds, and every hold that was cancelled because one of them did not succeed, directly or through a
   * chain of continuations. For a member of a batch, that includes the batch's continuations. A chain stops
   * before a hold in `except`.
   */
  withCancelledContinuations(
    ids: string[],
    except: string[] = [],
  ): Promise<Hold[]> {
    return this.table.load(
      `with recursive chain as (
         select id, batch from task_holds where realm = $1 and id = any($2)
         union
         select next.id, next.batch from chain, task_holds as next
          where next.realm = $1 and next.predecessor = any(array[chain.id, chain.batch]) and next.orphaned
            and next.id <> all($3))
       select ${SMALL} from task_holds
        where realm = $1 and id = any(array(select id from chain)) order by position`,
      ids,
      except,
    );
  }

  /** Starts ended holds again, with their `queue` and `runAt` as given. Each goes to the back of its key's line. */
  async restart(holds: Hold[]): Promise<void> {
    for (const page of toPages(holds)) {
      await this.table.query(
        `with line as materialized (
           select *, nextval(pg_get_serial_sequence('task_holds', 'turn')) as turn
             from json_to_recordset($2) as hold(id text, queue text, "runAt" bigint))
         update task_holds
            set stage = case when after is not null then 'awaiting'
                             when key is not null and series is null then 'blocked' else 'scheduled' end,
                queue = line.queue, "runAt" = line."runAt", turn = line.turn, round = round + 1, "lookAt" = ${AT_ONCE},
                "endedAt" = null, orphaned = null, parked = null, run = null
           from line where realm = $1 and task_holds.id = line.id`,
        JSON.stringify(page, ['id', 'queue', 'runAt']),
      );
    }
  }

  private async lockFields(list: string, ids: string[]): Promise<Hold[]> {
    if (ids.length === 0) return [];
    return this.table.load(
      `select ${list} from task_holds where realm = $1 and id = any($2) for no key update skip locked`,
      ids,
    );
  }
}
