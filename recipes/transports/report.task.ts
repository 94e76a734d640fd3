import { Task } from 'nest-tasks-starter/background-task';
import { CurrentCaller } from 'nest-tasks-starter/scope';

@Task({ name: 'reports.build' })
export class ReportTask {
  constructor(private readonly caller: CurrentCaller) {}

  run(): string {
    return `A report for ${this.caller.subject}`;
  }
}
