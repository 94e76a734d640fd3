import { Injectable } from '@nestjs/common';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** Small, since the caller reads each task with its payload. */
const PAGE_SIZE = 50;

export interface Tagged {
  id: string;
  tags?: string[];
}

/**
 * The table `task_tags`, which is the index from a tag to its tasks. A task's envelope has its present
 * tags. The index may have more, from an earlier edit of a debounced task, so a reader checks the envelope.
 */
@Injectable()
export class Tags {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /** Joins the surrounding transaction. There is no unique index, since two transactions would then wait for each other. */
  async add(tasks: Tagged[]): Promise<void> {
    const rows = tasks.flatMap(({ id, tags = [] }) =>
      tags.map((tag) => ({ id, tag })),
    );
    if (rows.length === 0) return;
    await this.database.query(
      `insert into task_tags (realm, tag, task) select $1, tag, id from json_to_recordset($2) as new(id text, tag text)`,
      [this.backend.realm, JSON.stringify(rows)],
    );
  }

  /** The ids of the tasks with this tag, newest first, a page at a time. An id may come twice. */
  async *pages(tag: string): AsyncGenerator<string[]> {
    for (let before = Number.MAX_SAFE_INTEGER; ;) {
      const rows = await this.database.query<{ task: string; at: number }>(
        `select task, position::float8 as at from task_tags
          where realm = $1 and tag = $2 and position < $3 order by position desc limit ${PAGE_SIZE}`,
        [this.backend.realm, tag, before],
      );
      yield rows.map(({ task }) => task);
      if (rows.length < PAGE_SIZE) return;
      before = rows[PAGE_SIZE - 1].at;
    }
  }
}
