import { Injectable } from '@nestjs/common';
import { HELD } from '../task-life.js';
import { PAGE_SIZE, toPages } from './bulk.js';
import type { Hold } from './hold.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** The columns that are a `Hold`. */
export const COLUMNS = `id, queue, name, stage, priority, "createdAt", "runAt", "endedAt", "lookAt", round,
  after, key, max, series, "latestAt", batch, adopted, parked, orphaned, counts`;
export const WITH_DATA = `${COLUMNS}, data, run`;
/** The holds given as `$2`, as rows. */
const GIVEN = `json_populate_recordset(null::task_holds, $2)`;

/**
 * The table `task_holds`. Producers add to it, and may change what a waiting task holds. Every move
 * from stage to stage is made inside `exclusively`, and so never has to think about a second writer.
 */
@Injectable()
export class Holds {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.database.exclusively(`task holds ${this.backend.realm}`, work);
  }

  /** Runs a statement whose `$1` is the realm. `values` follow from `$2`. */
  query<Row>(text: string, ...values: unknown[]): Promise<Row[]> {
    return this.database.query(text, [this.backend.realm, ...values]);
  }

  /** `query` for a statement that gives holds. */
  async load<Row = Hold>(text: string, ...values: unknown[]): Promise<Row[]> {
    const [{ found }] = await this.query<{ found: Row[] | null }>(
      `with found as (${text}) select json_strip_nulls(json_agg(found)) as found from found`,
      ...values,
    );
    return found ?? [];
  }

  async find(ids: string[], columns = COLUMNS): Promise<Hold[]> {
    if (ids.length === 0) return [];
    return this.load(
      `select ${columns} from task_holds where realm = $1 and id = any($2)`,
      ids,
    );
  }

  /** The members of a batch in their order, a page at a time. */
  async *members(batch: string, columns = COLUMNS): AsyncGenerator<Hold[]> {
    for (let position = 0; ;) {
      const page = await this.load<Hold & { position: number }>(
        `select position, ${columns} from task_holds
          where realm = $1 and batch = $2 and position > $3 order by position limit ${PAGE_SIZE}`,
        batch,
        position,
      );
      yield page;
      if (page.length < PAGE_SIZE) return;
      position = page[page.length - 1].position;
    }
  }

  /** Adds holds in order, and resolves with those that were added or changed by `onConflict`. */
  async insert(
    holds: Hold[],
    onConflict = 'do nothing',
  ): Promise<Pick<Hold, 'id' | 'series' | 'createdAt' | 'runAt'>[]> {
    const written: Hold[] = [];
    for (const [, page] of toPages(holds, ({ data = '' }) => data.length)) {
      const rows = await this.load(
        `insert into task_holds as old (realm, ${WITH_DATA}) select $1, ${WITH_DATA} from ${GIVEN}
         on conflict ${onConflict} returning id, series, "createdAt", "runAt"`,
        JSON.stringify(page),
      );
      written.push(...rows);
    }
    return written;
  }

  /** Writes back what can change as a hold moves on. */
  async save(holds: Hold[]): Promise<void> {
    for (const [, page] of toPages(holds, ({ run = '' }) => run.length)) {
      await this.query(
        `update task_holds as old
            set stage = new.stage, "lookAt" = new."lookAt", "endedAt" = new."endedAt", after = new.after,
                orphaned = new.orphaned, counts = new.counts, run = coalesce(new.run, old.run)
           from ${GIVEN} as new where old.realm = $1 and old.id = new.id`,
        JSON.stringify(page),
      );
    }
  }

  async remove(ids: string[]): Promise<void> {
    if (ids.length === 0) return;
    await this.query(
      `delete from task_holds where realm = $1 and id = any($2)`,
      ids,
    );
  }

  /** How many of a queue's tasks are held. A parked one is counted in the queue. */
  async count(queue: string): Promise<number> {
    const [{ count }] = await this.query<{ count: number }>(
      `select count(*)::int from task_holds where realm = $1 and queue = $2
          and stage = any($3) and parked is null`,
      queue,
      HELD,
    );
    return count;
  }
}
