import { Injectable } from '@nestjs/common';
import { ENVELOPE_VERSION } from './envelope.js';
import type { NextWork } from './poller.service.js';
import { QueueBackend } from './queue-backend.js';
import { literal, literalArray } from './sql-literal.js';
import { TaskDatabase } from './task-database.js';

/** Few, since one request may stand for all the members of a batch. */
export const WAKE_UP_PAGE = 100;

/** A task to wake. */
export interface Sleeper {
  id: string;
  queue: string;
}

/**
 * The table `task_wake_ups`, whose rows are requests to wake a task later. A request without a `name`
 * is carried out as soon as it has committed. One with a `name` waits for a worker that knows that task
 * and the envelope `version`.
 */
@Injectable()
export class WakeUpRequests {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /** `known` has the names of the tasks that this process runs. */
  nextRequest(known: string[]): NextWork {
    return `select 0 ${this.ready(known)} limit 1`;
  }

  async add(tasks: Sleeper[], name?: string, version?: number): Promise<void> {
    if (tasks.length === 0) return;
    await this.database.query(
      `insert into task_wake_ups (realm, id, queue, name, version, "addedAt")
       select $1, id, queue, $3, $4, $5 from json_to_recordset($2) as task(id text, queue text)`,
      [
        this.backend.realm,
        JSON.stringify(tasks, ['id', 'queue']),
        name,
        version,
        Date.now(),
      ],
    );
  }

  /** Removes the oldest page of the requests that are ready, and resolves with their tasks. */
  take(known: string[]): Promise<(Sleeper & { isRunNow: boolean })[]> {
    return this.database.query(
      `delete from task_wake_ups where position = any(array(
         select position ${this.ready(known)} order by position limit ${WAKE_UP_PAGE} for update skip locked))
       returning id, queue, name is null as "isRunNow"`,
    );
  }

  /** Removes the requests from before this time that still wait for a worker. */
  async removeUnknownBefore(time: number): Promise<void> {
    await this.database.query(
      `delete from task_wake_ups where position = any(array(
         select position from task_wake_ups
          where realm = $1 and name is not null and "addedAt" < $2 limit 100000 for update skip locked))`,
      [this.backend.realm, time],
    );
  }

  private ready(known: string[]): string {
    return `from task_wake_ups where realm = ${literal(this.backend.realm)}
      and (name is null or (name = any(${literalArray(known)}) and version <= ${ENVELOPE_VERSION}))`;
  }
}
