import { Injectable } from '@nestjs/common';
import type { NextWork } from '../poller.service.js';
import { HoldTable, WHOLE } from './hold-table.js';
import type { Hold } from './hold.js';
import { Holds } from './holds.repository.js';

/** A bulk action that one process works on. Another may take it over after `until`. */
export interface BulkLease {
  hold: Hold;
  until: number;
}

/**
 * The holds of bulk retries and cancels, which are in the stage `working`. Such a hold is never
 * debounced, so the column of the debounce deadline, `latestAt`, stores the end of its lease.
 */
@Injectable()
export class BulkLeases {
  constructor(
    private readonly table: HoldTable,
    private readonly holds: Holds,
  ) {}

  nextFree(): NextWork {
    return `select min("latestAt") from task_holds where ${this.table.isOwnRealm} and stage = 'working'`;
  }

  /** Stores a new bulk action that any process may take. */
  async add(hold: Hold): Promise<void> {
    await this.holds.insert([{ ...hold, debounceDeadline: 0 }]);
  }

  /** Takes the oldest bulk action that has no lease, or whose lease has run out. */
  async take(until: number): Promise<BulkLease | undefined> {
    const [hold] = await this.table.load(
      `update task_holds set "latestAt" = $3 where realm = $1 and id = (
         select id from task_holds where realm = $1 and stage = 'working' and "latestAt" < $2
          order by position limit 1 for update skip locked)
       returning ${WHOLE}`,
      Date.now(),
      until,
    );
    return hold && { hold, until };
  }

  /** Stores the lease's hold and its new end. Resolves with `false` if the action was cancelled or taken over. */
  async save(lease: BulkLease, until: number): Promise<boolean> {
    const { id, stage, endedAt, checkAt, run } = lease.hold;
    const saved = await this.holds.exclusively(() =>
      this.table.query(
        `update task_holds set stage = $4, "latestAt" = $5, "endedAt" = $6, "lookAt" = $7, run = $8
          where realm = $1 and id = $2 and stage = 'working' and "latestAt" = $3 returning id`,
        id,
        lease.until,
        stage,
        until,
        endedAt,
        checkAt,
        run,
      ),
    );
    lease.until = until;
    return saved.length > 0;
  }
}
