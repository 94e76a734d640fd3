import { Injectable } from '@nestjs/common';
import { FleetLocks } from '../fleet-locks.service.js';
import { idsOf, PAGE_SIZE, toPages } from '../pages.js';
import { Tags } from '../tags.repository.js';
import {
  COLUMNS,
  fields,
  HoldTable,
  NEW_ROWS,
  SMALL,
  toRows,
  WHOLE,
} from './hold-table.js';
import { AT_ONCE, type Hold } from './hold.js';

/** A hold with the size in bytes of the payload and result that were not loaded. */
export type SizedHold = Hold & { size: number };

/** The SQL for `size`. PostgreSQL gets `octet_length` from a value's header, without loading the value. */
export const SIZE = `coalesce(octet_length(data), 0) + coalesce(octet_length(run), 0) as size`;

/** Reads and writes holds by id. */
@Injectable()
export class Holds {
  constructor(
    private readonly table: HoldTable,
    private readonly locks: FleetLocks,
    private readonly tags: Tags,
  ) {}

  /**
   * Runs `work` under the holds lock, which one process of the fleet has at a time. Holds move from
   * stage to stage under this lock, so no move has to allow for a second writer. The one exception is
   * `Edits.apply`, which closes an overdue debounced task under a lock on its row.
   */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.locks.hold(`task holds ${this.table.realm}`, work);
  }

  /** The holds that exist, without their payloads and results. */
  async find(ids: string[]): Promise<SizedHold[]> {
    return this.byId(`${SMALL}, ${SIZE}`, ids);
  }

  /** The same with their payloads and results. The caller bounds the size, by `size` from `find`. */
  findWhole(ids: string[]): Promise<Hold[]> {
    return this.byId(WHOLE, ids);
  }

  /** Reads only these fields. It is for hot paths, where reading every field would cost throughput. */
  findFields<Field extends keyof Hold>(
    ids: string[],
    names: Field[],
  ): Promise<Pick<Hold, Field>[]> {
    return this.byId(fields(names), ids);
  }

  /** The members of a batch in their order, a page at a time, without their payloads and results. */
  async *members(batch: string): AsyncGenerator<SizedHold[]> {
    for (let position = 0; ;) {
      const page = await this.table.load<SizedHold & { position: number }>(
        `select position, ${SMALL}, ${SIZE} from task_holds
          where realm = $1 and batch = $2 and position > $3 order by position limit ${PAGE_SIZE}`,
        batch,
        position,
      );
      yield page;
      if (page.length < PAGE_SIZE) return;
      position = page[page.length - 1].position;
    }
  }

  /** Adds holds in order, and resolves with the ids that were not there before. */
  insert(holds: Hold[]): Promise<string[]> {
    return this.upsert(holds, 'do nothing');
  }

  /** Adds continuations. Where one with the same id is still waiting, the new one takes its place. */
  async insertOrReplaceWaiting(holds: Hold[]): Promise<void> {
    await this.upsert(
      holds,
      `(id, realm) do update set data = excluded.data, key = excluded.key, max = excluded.max
        where old.stage = 'awaiting'`,
    );
  }

  /**
   * Adds a hold for a job that is already in its queue. The new hold may replace one that enforces no
   * concurrency limit: a hold that exists only because a continuation waits for the job, or one that released
   * the job before its class had a key. Resolves with `false` if the job has any other hold.
   */
  async insertForSleepingJob(hold: Hold): Promise<boolean> {
    const columns = `name, stage, priority, "createdAt", "runAt", "lookAt", after, key, max, parked, data`;
    const written = await this.upsert(
      [{ ...hold, hasSleepingJob: true }],
      `(id, realm) do update set (${columns}) = (select ${columns} from (select excluded.*) as new), adopted = null
        where old.adopted or (old.stage = 'released' and old.round = excluded.round and old.key is null)`,
    );
    return written.length > 0;
  }

  /** Writes back the fields that change as a hold moves on. A hold that was loaded without `run` keeps it. */
  async save(holds: Hold[]): Promise<void> {
    for (const page of toPages(holds, ({ run = '' }) => run.length)) {
      // The `any` finds the rows by their primary key. For the join alone, the planner may read every hold.
      await this.table.query(
        `update task_holds as old
            set stage = new.stage, "lookAt" = new."lookAt", "endedAt" = new."endedAt", after = new.after,
                orphaned = new.orphaned, counts = new.counts,
                "runAt" = case when old.stage = 'awaiting' then greatest(old."runAt", new."runAt") else old."runAt" end,
                follows = coalesce(new.follows, old.follows), run = coalesce(new.run, old.run)
           from ${NEW_ROWS} as new where old.realm = $1 and old.id = new.id and old.id = any($3)`,
        toRows(page),
        idsOf(page),
      );
    }
  }

  /** Has the dispatcher check these holds in its next pass. */
  async checkAtOnce(ids: string[]): Promise<void> {
    await this.table.query(
      `update task_holds set "lookAt" = ${AT_ONCE} where realm = $1 and id = any($2)`,
      ids,
    );
  }

  async remove(ids: string[]): Promise<void> {
    if (ids.length === 0) return;
    await this.table.query(
      `delete from task_holds where realm = $1 and id = any($2)`,
      ids,
    );
  }

  /** Removes those of the holds that have ended. */
  async removeEnded(ids: string[]): Promise<void> {
    await this.table.query(
      `delete from task_holds where realm = $1 and id = any($2) and "endedAt" is not null`,
      ids,
    );
  }

  private async byId<Row>(list: string, ids: string[]): Promise<Row[]> {
    if (ids.length === 0) return [];
    return this.table.load(
      `select ${list} from task_holds where realm = $1 and id = any($2)`,
      ids,
    );
  }

  private async upsert(holds: Hold[], onConflict: string): Promise<string[]> {
    const written: string[] = [];
    for (const page of toPages(holds, ({ data = '' }) => data.length)) {
      const rows = await this.table.query<{ id: string }>(
        `insert into task_holds as old (realm, ${COLUMNS}) select $1, ${COLUMNS} from ${NEW_ROWS}
         on conflict ${onConflict} returning id`,
        toRows(page),
      );
      written.push(...rows.map(({ id }) => id));
    }
    const isWritten = new Set(written);
    await this.tags.add(holds.filter(({ id }) => isWritten.has(id)));
    return written;
  }
}
