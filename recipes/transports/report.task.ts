import { Task } from '../../src/background-task/index.js';
import { CurrentCaller } from '../../src/scope/index.js';

@Task({ name: 'reports.build' })
export class ReportTask {
  constructor(private readonly caller: CurrentCaller) {}

  run(): string {
    return `A report for ${this.caller.subject}`;
  }
}
