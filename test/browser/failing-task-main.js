// The starter without its examples, and one failed task for the dashboard to show.
import { Inject, Module } from '@nestjs/common';
import { BackgroundTaskQueue, Task } from '../../dist/background-task/index.js';
import { ConfigModule, Settings } from '../../dist/config/index.js';
import { CoreModule } from '../../dist/core.module.js';
import { serve } from '../../dist/serve.js';

class FailingTask {
  async run() {
    throw new Error('<b>Out of paper</b>');
  }
}

class FailingTaskModule {
  async onApplicationBootstrap() {
    await this.queue.enqueue(FailingTask);
  }
}

// JavaScript has no decorator syntax, so they are called.
Task({ name: 'reports.print', attempts: 1 })(FailingTask);
Inject(BackgroundTaskQueue)(FailingTaskModule.prototype, 'queue');
Module({
  imports: [ConfigModule.forRoot([Settings]), CoreModule],
  providers: [FailingTask],
})(FailingTaskModule);

await serve(FailingTaskModule);
