import { Body, Controller, Injectable, Post, type Type } from '@nestjs/common';
import { IsInt } from 'class-validator';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  Task,
  TaskMonitor,
  type EnqueuedTask,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import { expose } from '../shared/expose.js';
import { queueCommands, ran } from '../shared/tasks.js';
import { core, start } from './start.js';

class Mark {
  @IsInt() n: number;
}

declare module '../../src/database/index.js' {
  interface Tables {
    marks: Mark;
  }
}

@Injectable()
class MarkRepository {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  async add({ n }: Mark): Promise<void> {
    await this.unitOfWork.db.insertInto('marks').values({ n }).execute();
  }
}

@Task({ name: 'scoped', payload: Mark })
class ScopedTask {
  constructor(private readonly marks: MarkRepository) {}

  async run(mark: Mark): Promise<void> {
    await this.marks.add(mark);
    ran();
  }
}

@Task({ name: 'singleton', payload: Mark })
class SingletonTask {
  async run(_mark: Mark): Promise<void> {
    ran();
  }
}

@Controller('marks')
class MarksController {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Post()
  @AcceptsTask()
  add(@Body() mark: Mark): Promise<EnqueuedTask> {
    return this.queue.enqueue(SingletonTask, mark);
  }
}

const get = await start({
  imports: core,
  controllers: [MarksController],
  providers: [MarkRepository, ScopedTask, SingletonTask],
});
const queue = get(BackgroundTaskQueue);
const task: Type<SingletonTask> =
  process.env.HANDLER === 'scoped' ? ScopedTask : SingletonTask;

expose(
  queueCommands(
    get(TaskMonitor).queues[0],
    (mark: Mark) => queue.enqueue(task, mark),
    (marks: Mark[]) => queue.enqueueMany(task, marks),
  ),
);
