import { IsDate, IsInt, IsString } from 'class-validator';
import { setTimeout as delay } from 'node:timers/promises';
import {
  BackgroundTaskQueue,
  PermanentTaskError,
  Task,
  TaskOperations,
} from '../../src/background-task/index.js';
import { ScopeRunner } from '../../src/scope/index.js';
import { expose } from '../shared/expose.js';
import { until } from '../shared/load.js';
import { bulks, nextRun, ran } from '../shared/tasks.js';
import { core, start } from './start.js';

const DAY_MS = 86_400_000;
const PROBE_REST_MS = 20;
const FIRST_ID = 1_000_000;

class Order {
  @IsInt() orderId: number;
  @IsString() email: string;
  @IsString() receipt: string;
  @IsDate() placedAt: Date;
}

/** One order in five fails. */
@Task({
  name: 'charge',
  payload: Order,
  tags: ({ orderId }) => [`order:${orderId}`],
})
class ChargeTask {
  run({ orderId }: Order): void {
    if (orderId % 5 === 0)
      throw new PermanentTaskError(`Order ${orderId} has no address`);
  }
}

@Task({ name: 'probe' })
class ProbeTask {
  run(): void {
    ran();
  }
}

const get = await start({ imports: core, providers: [ChargeTask, ProbeTask] });
const queue = get(BackgroundTaskQueue);
const operations = get(TaskOperations);

function toOrder({ n }: { n: number }): Order {
  return {
    orderId: FIRST_ID + n,
    email: `buyer${n}@example.com`,
    receipt: `https://example.com/receipts/${n}?sig=abc`,
    placedAt: new Date(),
  };
}

/** What each view of the console asks for. Each gives a number that shows that the work was done. */
const views = {
  list: async () => (await operations.list({ name: 'charge' })).metadata.total,
  failures: async () => (await operations.failures())[0].count,
  async overview() {
    const [[{ failed }]] = await Promise.all([
      operations.queues(),
      operations.failures(),
    ]);
    return failed;
  },
  backlog: async () => (await operations.backlog('tasks')).byName[0].count,
  text: async () =>
    (await operations.list({ text: String(FIRST_ID + 1) })).metadata.total,
  commonText: async () =>
    (await operations.list({ text: 'example.com' })).metadata.total,
  async tag() {
    const { data } = await operations.list({ tag: `order:${FIRST_ID}` });
    return (await operations.details(data[0].id)).history.length;
  },
};

expose({
  /** Every fourth thousand is due tomorrow, and the others run. Each thousand has its own tenant. */
  async fill(count: number) {
    for (const [index, numbers] of [...bulks(count)].entries()) {
      const caller = { roles: [], correlationId: 'a', tenant: `t${index}` };
      const delayMs = index % 4 === 3 ? DAY_MS : 0;
      await get(ScopeRunner).run(
        BackgroundTaskQueue,
        () => queue.enqueueMany(ChargeTask, numbers.map(toOrder), { delayMs }),
        { caller },
      );
    }
    await queue.waitFor(await queue.enqueue(ProbeTask, undefined), {
      timeoutMs: 600_000,
    });
    await until('none is running', async () => {
      const [{ waiting, running }] = await operations.queues();
      return waiting + running === 0;
    });
    const [{ failed, delayed }] = await operations.queues();
    return { failed, delayed };
  },

  /** How long a view's data takes, and the slowest start of the tasks that come meanwhile. */
  async timeView(view: keyof typeof views) {
    const startedAt = performance.now();
    let ms: number | undefined;
    const found = views[view]().finally(
      () => (ms = performance.now() - startedAt),
    );
    let startMs = 0;
    while (ms === undefined) {
      const [running, calledAt] = [nextRun(), performance.now()];
      await queue.enqueue(ProbeTask, undefined);
      startMs = Math.max(startMs, (await running) - calledAt);
      await delay(PROBE_REST_MS);
    }
    return { found: await found, ms, startMs };
  },
});
