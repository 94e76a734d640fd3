import { Injectable } from '@nestjs/common';
import { Transaction } from '../../database/index.js';
import type { NextWork } from './poller.service.js';
import { QueueBackend } from './queue-backend.js';
import { literal } from './sql-literal.js';
import { TaskDatabase } from './task-database.js';

const PAGE_SIZE = 200;

export interface DeletionRequest {
  position: string;
  id: string;
  queue: string;
}

/** The table `task_deletions`, whose rows are requests to delete a task. A row stays until all of its task is gone. */
@Injectable()
export class DeletionRequests {
  /** The ids of the tasks that each open transaction has asked to delete. */
  private readonly uncommitted = new WeakMap<Transaction, Set<string>>();

  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  nextRequest(): NextWork {
    return `select 0 from task_deletions where realm = ${literal(this.backend.realm)} limit 1`;
  }

  /** Joins the surrounding transaction. */
  async add(tasks: { id: string; queue: string }[]): Promise<void> {
    await this.database.query(
      `insert into task_deletions (realm, id, queue) select $1, * from json_to_recordset($2) as task(id text, queue text)`,
      [this.backend.realm, JSON.stringify(tasks, ['id', 'queue'])],
    );
    const root = Transaction.current()?.root;
    if (!root) return;
    const ids = this.uncommitted.get(root) ?? new Set();
    for (const { id } of tasks) ids.add(id);
    this.uncommitted.set(root, ids);
  }

  /** Whether the surrounding transaction has asked to delete this task. */
  isDeletedAtCommit(id: string): boolean {
    const root = Transaction.current()?.root;
    return Boolean(root && this.uncommitted.get(root)?.has(id));
  }

  oldest(): Promise<DeletionRequest[]> {
    return this.database.query(
      `select position, id, queue from task_deletions where realm = $1 order by position limit ${PAGE_SIZE}`,
      [this.backend.realm],
    );
  }

  async remove(requests: DeletionRequest[]): Promise<void> {
    await this.database.query(
      `delete from task_deletions where position = any($1)`,
      [requests.map(({ position }) => position)],
    );
  }
}
