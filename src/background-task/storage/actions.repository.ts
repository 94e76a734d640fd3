import { Injectable } from '@nestjs/common';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

const KEPT_ACTIONS = 20;

/** Something that was done to a task or a queue from outside. */
export interface ActionRecord<
  Action extends string = 'cancel' | 'retry' | 'runNow',
> {
  action: Action;
  /** The caller's subject. It is `null` for an anonymous caller, and for work that the application started itself. */
  by: string | null;
  at: Date;
  /** Set if the action was on the task's batch, and not on the task itself. */
  onBatch?: true;
}

/**
 * The table `task_actions`, which has the last 20 actions on each task. The rows are removed with their task.
 * The column `subject` holds JSON, because a subject may be null or have characters that `text` refuses.
 */
@Injectable()
export class TaskActions {
  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
  ) {}

  /** Records one action on each of the tasks. The delete does not see the new rows, so it keeps one fewer. */
  async add(ids: string[], { action, by, at }: ActionRecord): Promise<void> {
    if (ids.length === 0) return;
    await this.database.query(
      `with dropped as (
         delete from task_actions where realm = $1 and task = any($2) and position = any(array(
           select position from (
             select position, row_number() over (partition by task order by position desc) as age
               from task_actions where realm = $1 and task = any($2)) as kept
            where age >= ${KEPT_ACTIONS})))
       insert into task_actions (realm, task, action, subject, at) select $1, unnest($2::text[]), $3, $4, $5`,
      [this.backend.realm, ids, action, JSON.stringify(by), +at],
    );
  }

  /** Oldest first. An idempotency key can give a removed task's id to a new task, so only actions `since` its creation count. */
  async list(id: string, since: number): Promise<ActionRecord[]> {
    const rows = await this.database.query<{
      action: ActionRecord['action'];
      subject: string;
      at: number;
    }>(
      `select action, subject, at::float8 from task_actions where realm = $1 and task = $2 and at >= $3 order by position`,
      [this.backend.realm, id, since],
    );
    return rows.map(({ action, subject, at }) => ({
      action,
      by: JSON.parse(subject),
      at: new Date(at),
    }));
  }
}
