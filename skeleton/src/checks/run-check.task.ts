import { IsString } from 'class-validator';
import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { UnitOfWork } from 'nest-tasks-starter/database';
import { StatusClient } from './status.client.js';

export class RunCheckPayload {
  @IsString()
  label: string;
}

@Task({ name: 'checks.run', payload: RunCheckPayload })
export class RunCheckTask {
  constructor(
    private readonly client: StatusClient,
    private readonly work: UnitOfWork,
  ) {}

  async run({ label }: RunCheckPayload, task: TaskContext): Promise<string> {
    const { status } = await this.client.read();
    // A task may run again after a crash. Its id stays the same, so no second row is stored.
    await this.work.db
      .insertInto('checks')
      .values({ taskId: task.id, label, status })
      .onConflict((conflict) => conflict.column('taskId').doNothing())
      .execute();
    return status;
  }
}
