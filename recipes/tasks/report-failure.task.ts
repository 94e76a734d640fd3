import * as Sentry from '@sentry/node';
import { Task, TaskFailed } from 'nest-tasks-starter/background-task';
import { CurrentCaller } from 'nest-tasks-starter/scope';

@Task({ name: 'ops.report-failure', on: TaskFailed })
export class ReportFailureTask {
  constructor(private readonly caller: CurrentCaller) {}

  async run({ id, name, error }: TaskFailed): Promise<void> {
    Sentry.captureEvent({
      exception: { values: [{ type: error.name, value: error.message }] },
      fingerprint: [name, error.name],
      tags: { task: name, taskId: id, tenant: this.caller.tenant },
    });
    await Sentry.flush(5000);
  }
}
