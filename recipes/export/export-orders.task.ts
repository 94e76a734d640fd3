import { Inject } from '@nestjs/common';
import { stringify } from 'csv-stringify';
import {
  BackgroundTaskQueue,
  Task,
  type TaskContext,
} from 'nest-tasks-starter/background-task';
import { Database } from 'nest-tasks-starter/database';
import { CurrentCaller } from 'nest-tasks-starter/scope';
import { randomUUID } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { z } from 'zod';

declare module 'nest-tasks-starter/database' {
  interface Tables {
    orders: { id: number; owner: string; item: string };
  }
}

export const exported = z.object({ file: z.uuid() });
type Exported = z.infer<typeof exported>;

@Task({ name: 'exports.remove', payload: exported, access: 'admin' })
export class RemoveExportTask {
  constructor(@Inject('EXPORTS_DIR') private readonly folder: string) {}

  run({ file }: Exported): Promise<void> {
    return rm(join(this.folder, file), { force: true });
  }
}

@Task({ name: 'exports.orders', timeoutMs: 3_600_000 })
export class ExportOrdersTask {
  constructor(
    @Inject('EXPORTS_DIR') private readonly folder: string,
    private readonly database: Database,
    private readonly queue: BackgroundTaskQueue,
    private readonly caller: CurrentCaller,
  ) {}

  async run(_payload: undefined, task: TaskContext): Promise<Exported> {
    // Each run has its own file. The removal is enqueued first, so that a crash leaves no file behind.
    const file = randomUUID();
    await this.queue.enqueue(
      RemoveExportTask,
      { file },
      { delayMs: 86_400_000 },
    );
    await pipeline(
      this.rows(task),
      stringify({
        header: true,
        columns: ['id', 'item'],
        escape_formulas: true,
      }),
      createWriteStream(join(this.folder, file), { mode: 0o600 }),
      { signal: task.signal },
    );
    return { file };
  }

  private async *rows(task: TaskContext): AsyncIterable<object> {
    for (let lastId = 0, rows = 0; ;) {
      const page = await this.database.db
        .selectFrom('orders')
        .select(['id', 'item'])
        .where('owner', '=', this.caller.subject ?? null)
        .where('id', '>', lastId)
        .orderBy('id')
        .limit(5000)
        .execute();
      if (page.length === 0) return;
      yield* page;
      lastId = page[page.length - 1].id;
      rows += page.length;
      await task.progress({ rows });
    }
  }
}
