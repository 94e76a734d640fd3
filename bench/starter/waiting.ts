import { IsInt } from 'class-validator';
import {
  BackgroundTaskQueue,
  Task,
  TaskMonitor,
  TaskSchedules,
  type TaskContext,
} from '../../src/background-task/index.js';
import { Dispatcher } from '../../src/background-task/waiting/dispatcher.service.js';
import { Database } from '../../src/database/index.js';
import { expose } from '../shared/expose.js';
import { until } from '../shared/load.js';
import { bulks, drainRate, nextRun, ran } from '../shared/tasks.js';
import { core, start } from './start.js';

const KEYS = 1000;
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

@Task({
  name: 'keyed',
  payload: Mark,
  concurrency: { key: ({ n }) => n % KEYS, max: 1 },
})
class KeyedTask extends PlainTask {}

/** The first of these keeps its key for a day. */
@Task({
  name: 'stuck',
  payload: Mark,
  concurrency: { key: () => 'one', max: 1 },
})
class StuckTask {
  run(_mark: Mark, task: TaskContext): void {
    return task.snooze(DAY_MS);
  }
}

const ticks: { n: number; lateMs: number }[] = [];

@Task({ name: 'tick', payload: Mark })
class TickTask {
  run({ n }: Mark, task: TaskContext): void {
    ticks.push({ n, lateMs: Date.now() - Number(task.scheduledFor) });
  }
}

const get = await start({
  imports: core,
  providers: [PlainTask, KeyedTask, StuckTask, TickTask],
});
const queue = get(BackgroundTaskQueue);
const monitor = get(TaskMonitor);
const [bullQueue] = monitor.queues;

const add = {
  plain: (marks: Mark[]) => queue.enqueueMany(PlainTask, marks),
  keyed: (marks: Mark[]) => queue.enqueueMany(KeyedTask, marks),
  members: (marks: Mark[]) => queue.enqueueBatch(PlainTask, marks),
};
const held = async (): Promise<number> => (await monitor.depths())[0].held;
const marksUpTo = (count: number): Mark[] => [...bulks(count)].flat();

async function msUntilRun(cause: () => Promise<unknown>): Promise<number> {
  const [running, startedAt] = [nextRun(), performance.now()];
  await cause();
  return (await running) - startedAt;
}

expose({
  async hold(count: number) {
    for (const marks of bulks(count + 1))
      await queue.enqueueMany(StuckTask, marks);
    await until(
      `${count} tasks are held`,
      async () => (await held()) === count,
    );
  },

  /** Tasks per second, of a queue that was filled while it was paused. */
  async drain(kind: keyof typeof add, count: number) {
    const before = await held();
    await bullQueue.pause();
    for (const marks of bulks(count)) await add[kind](marks);
    const blocked = kind === 'keyed' ? Math.max(0, count - KEYS) : 0;
    await until(
      'all that can be are released',
      async () => (await held()) === before + blocked,
    );
    await get(Dispatcher).catchUp(); // which is the rest of the enqueue's work
    return drainRate(count, () => bullQueue.resume());
  },

  timeNewKey: (n: number) => msUntilRun(() => queue.enqueue(KeyedTask, { n })),

  /** From the end of an ordinary task's run to the start of its continuation's. */
  async timeContinuation() {
    const first = await queue.enqueue(
      PlainTask,
      { n: 0 },
      { delayMs: 100 + Math.random() * 100 },
    );
    await queue.enqueue(PlainTask, { n: 1 }, { after: first.id });
    await nextRun();
    return msUntilRun(async () => {});
  },

  /** From the call to `enqueueBatch` until the batch has ended. */
  async timeBatch(count: number) {
    const startedAt = performance.now();
    const { state } = await queue.waitFor(await add.members(marksUpTo(count)));
    if (state !== 'succeeded') throw new Error(`The batch has ${state}`);
    return performance.now() - startedAt;
  },

  /** Tasks that all fall due together: how late the first starts, and how long counting them takes. */
  async fallDue(count: number) {
    const runAt = new Date(Date.now() + 3000 + count / 10);
    for (const marks of bulks(count))
      await queue.enqueueMany(PlainTask, marks, { runAt });
    if (runAt < new Date())
      throw new Error('They were due before all were stored');
    await nextRun();
    const ms = Date.now() - runAt.getTime();
    const startedAt = performance.now();
    await monitor.depths();
    return { ms, countMs: performance.now() - startedAt };
  },

  /** Schedules that are all due in the same second. Gives how late the last one ran. */
  async fire(count: number) {
    const at = new Date(Date.now() + 3000 + 2 * count);
    const cron = `${at.getUTCSeconds()} ${at.getUTCMinutes()} * * * *`;
    await get(Database).transaction(async () => {
      for (const payload of marksUpTo(count))
        await get(TaskSchedules).upsert(`user ${payload.n}`, TickTask, {
          cron,
          timeZone: 'Europe/Oslo',
          payload,
        });
    });
    await until('all have fired', () => ticks.length >= count, 120_000);
    const stored = await bullQueue.getJobCountByTypes(
      'waiting',
      'prioritized',
      'active',
      'completed',
    );
    if (stored !== count || new Set(ticks.map(({ n }) => n)).size !== count)
      throw new Error(`${count} schedules made ${stored} tasks`);
    return Math.max(...ticks.map(({ lateMs }) => lateMs));
  },
});
