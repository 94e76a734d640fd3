import { IsInt } from 'class-validator';
import {
  BackgroundTaskQueue,
  Task,
  TaskMonitor,
  type TaskContext,
} from '../../src/background-task/index.js';
import { Dispatcher } from '../../src/background-task/waiting/dispatcher.service.js';
import { expose } from '../shared/expose.js';
import { percentile, perSecond, until } from '../shared/load.js';
import { bulks, drainRate, nextRun, ran } from '../shared/tasks.js';
import { core, start } from './start.js';

const PRODUCERS = 64;
const TASKS_PER_TAG = 10;
const DAY_MS = 86_400_000;

class Mark {
  @IsInt() n: number;
}

@Task({ name: 'plain', payload: Mark })
class PlainTask {
  async run(_mark: Mark): Promise<void> {
    ran();
  }
}

/** Takes `n` steps, one after another. */
@Task({ name: 'stepped', payload: Mark })
class SteppedTask {
  async run({ n }: Mark, task: TaskContext): Promise<void> {
    for (let step = 0; step < n; step++)
      await task.step(`step ${step}`, () => step);
    ran();
  }
}

@Task({
  name: 'keyed',
  payload: Mark,
  concurrency: { key: ({ n }) => n, max: 1 },
})
class KeyedTask extends PlainTask {}

@Task({
  name: 'unique',
  payload: Mark,
  tags: ({ n }) => [`invoice:${n}`],
  unique: { key: ({ n }) => n },
})
class UniqueTask extends PlainTask {}

@Task({
  name: 'tagged',
  payload: Mark,
  tags: ({ n }) => [`customer:${Math.floor(n / TASKS_PER_TAG)}`],
})
class TaggedTask extends PlainTask {}

const get = await start({
  imports: core,
  providers: [PlainTask, SteppedTask, KeyedTask, UniqueTask, TaggedTask],
});
const queue = get(BackgroundTaskQueue);
const [bullQueue] = get(TaskMonitor).queues;

/** The ways to enqueue one piece of work, with the number of tasks that each takes. */
const kinds = {
  keyed: { tasks: 1, add: (n: number) => queue.enqueue(KeyedTask, { n }) },
  unique: { tasks: 1, add: (n: number) => queue.enqueue(UniqueTask, { n }) },
  steps: { tasks: 1, add: () => queue.enqueue(SteppedTask, { n: 3 }) },
  chain: {
    tasks: 3,
    async add(n: number) {
      const first = await queue.enqueue(PlainTask, { n });
      const second = await queue.enqueue(PlainTask, { n }, { after: first.id });
      return queue.enqueue(PlainTask, { n }, { after: second.id });
    },
  },
};
type Kind = keyof typeof kinds;

/** Grows through all rounds, so that no enqueue repeats a key. */
let nextMark = 0;

expose({
  /** Enqueues so many pieces of work to a paused queue. Gives the pieces per second. */
  async fill(kind: Kind, count: number) {
    await bullQueue.pause();
    const rate = await perSecond(count, PRODUCERS, async () => {
      if ((await kinds[kind].add(nextMark++)).repeated)
        throw new Error('An enqueue stored no task');
    });
    await get(Dispatcher).catchUp(); // so that it takes no time from the next turn
    return rate;
  },

  /** Runs what `fill` has enqueued. Gives the pieces of work per second. */
  async drain(kind: Kind, count: number) {
    const { tasks } = kinds[kind];
    const total = (await bullQueue.getCompletedCount()) + count * tasks;
    const rate = await drainRate(count * tasks, () => bullQueue.resume());
    await until(
      `exactly ${total} tasks have succeeded`,
      async () => (await bullQueue.getCompletedCount()) === total,
    );
    return rate / tasks;
  },

  /** Stores tagged tasks that are due in a day. */
  async keep(count: number) {
    for (const marks of bulks(count))
      await queue.enqueueMany(TaggedTask, marks, { delayMs: DAY_MS });
    await until(
      `${count} tasks are in the queue`,
      async () => (await bullQueue.getDelayedCount()) === count,
      120_000,
    );
  },

  /** The median time to read the tasks of one tag, over tags from the oldest to the newest. */
  async timeTagged(kept: number, lookups: number) {
    const times: number[] = [];
    for (let lookup = 0; lookup < lookups; lookup++) {
      const tag = `customer:${Math.floor((lookup * kept) / lookups / TASKS_PER_TAG)}`;
      const startedAt = performance.now();
      let found = 0;
      for await (const _task of queue.tagged(tag)) found++;
      times.push(performance.now() - startedAt);
      if (found !== TASKS_PER_TAG)
        throw new Error(`${tag} gave ${found} of ${TASKS_PER_TAG} tasks`);
    }
    return percentile(times, 50);
  },

  /** From the enqueue of one task with so many steps until its last step is stored. */
  async timeSteps(n: number) {
    const [lastStep, startedAt] = [nextRun(), performance.now()];
    const task = await queue.enqueue(SteppedTask, { n });
    const { state } = await queue.waitFor(task);
    if (state !== 'succeeded') throw new Error(`The task has ${state}`);
    return (await lastStep) - startedAt;
  },
});
