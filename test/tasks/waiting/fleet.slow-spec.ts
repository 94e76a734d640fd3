import { TaskSchedules } from '../../../src/background-task/index.js';
import { Database } from '../../../src/database/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  FleetModule,
  InOrderTask,
  InThreesTask,
  SettledTask,
  TickTask,
} from '../../fixtures/fleet.module.js';
import { startApp } from '../../support/app-process.js';
import { describeOnBackends } from '../../support/backends.js';
import { times } from '../../support/gate.js';
import { inTransaction, useTaskApp } from '../task-app.js';

describeOnBackends('With two worker processes', (backend) => {
  let workers: Awaited<ReturnType<typeof startApp>>[] = [];
  afterAll(() => Promise.all(workers.map((worker) => worker.close())));
  const t = useTaskApp(backend, {
    imports: [FleetModule],
    env: { ROLE: 'api' },
  });
  beforeAll(async () => {
    const env = {
      ...t.stores.env,
      ROLE: 'worker',
      TASK_STALL_MS: '3000',
      TASK_CONCURRENCY: '4',
    };
    workers = await Promise.all(
      times(2, () => startApp('test/fixtures/crash.main.js', env)),
    );
  });

  /** What was started under a key, in order, and the most that ran at once. */
  async function seen(key: string) {
    const steps = await t.app
      .get(Database)
      .db.selectFrom('steps')
      .selectAll()
      .where('key', '=', key)
      .orderBy('position')
      .execute();
    let running = 0;
    return {
      started: steps.filter(({ change }) => change > 0).map(({ n }) => n),
      most: Math.max(...steps.map(({ change }) => (running += change))),
      pids: steps.map(({ pid }) => pid),
    };
  }
  const upTo = (count: number) => times(count, (n) => n);

  it('keys keep their limit and their order, and a batch its exact counts', async () => {
    const { queue } = t.app;
    const keys = times(6, (index) => `order ${index}`);
    const batches = await Promise.all([
      queue.enqueueBatch(
        InOrderTask,
        upTo(15).flatMap((n) => keys.map((key) => ({ key, n }))),
      ),
      queue.enqueueBatch(
        InThreesTask,
        upTo(60).map((n) => ({ key: 'tenant', n })),
      ),
    ]);
    expect(
      await Promise.all(batches.map((batch) => queue.waitFor(batch))),
    ).toMatchObject([
      { progress: { total: 90, succeeded: 90 } },
      { progress: { total: 60, succeeded: 60 } },
    ]);
    const ordered = await Promise.all(keys.map(seen));
    expect(ordered).toMatchObject(
      keys.map(() => ({ started: upTo(15), most: 1 })),
    );
    const tenant = await seen('tenant');
    expect(tenant.most).toBeLessThanOrEqual(3);
    expect(new Set([tenant, ...ordered].flatMap(({ pids }) => pids)).size).toBe(
      2,
    );
  });

  it('debounced runs never overlap, and the last edit is the last to run', async () => {
    const tasks = [];
    for (const n of upTo(60))
      tasks.push(await t.app.queue.enqueue(SettledTask, { key: 'product', n }));
    await t.app.queue.waitFor(tasks[59]);
    const { started, most } = await seen('product');
    expect([most, started.at(-1)]).toEqual([1, 59]);
    expect(started).toHaveLength(
      tasks.filter(({ repeated }) => !repeated).length,
    );
  });

  it('each tick of a run-time schedule fires once', async () => {
    const schedules = t.app.get(TaskSchedules);
    await inTransaction(t.app, async () => {
      for (const n of upTo(120))
        await schedules.upsert(`user ${n}`, TickTask, {
          everyMs: 3_600_000,
          payload: { key: 'ticks', n },
        });
    });
    await eventually(async () =>
      expect((await seen('ticks')).started.length).toBeGreaterThanOrEqual(120),
    );
    const stored = await t.app.tasks.enqueued(TickTask);
    expect(
      stored.map(({ payload }) => payload.n).sort((a, b) => a - b),
    ).toEqual(upTo(120));
  });

  it('a task keeps its place in its key when its worker is killed', async () => {
    const steps = upTo(4).map((n) => ({
      key: 'crash',
      n,
      lethal: Number(n === 1),
    }));
    const batch = await t.app.queue.enqueueBatch(InOrderTask, steps);
    expect((await t.app.queue.waitFor(batch)).state).toBe('succeeded');
    expect(await seen('crash')).toMatchObject({ started: upTo(4), most: 1 });
    expect(await Promise.race(workers.map(({ exited }) => exited))).toBeNull();
  });
});
