import { type Type } from '@nestjs/common';
import { Task, type TaskOptions } from '../../../src/background-task/index.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { script, scriptedTask } from '../../fixtures/scripted.module.js';
import { TaskOperations } from '../../../src/background-task/index.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { createTaskApp, rawQueue } from '../task-app.js';

const using = closeAfterEach();

function taskWith(options: Partial<TaskOptions<undefined>>): Type {
  @Task({ name: 'sample', ...options })
  class SampleTask {
    run() {}
  }
  return SampleTask;
}

describeOnBackends('Schedules', (backend) => {
  it('run once per tick on three replicas that restart in turn, with no caller', async () => {
    const stores = await using(createStores(backend));
    const runs: { id: string; tick: number; subject?: string }[] = [];
    const replicas: TestApp[] = [];
    const payload = script(({ task }) =>
      runs.push({
        id: task.id,
        tick: Number(task.scheduledFor),
        subject: replicas[0].get(CurrentCaller).subject,
      }),
    );
    const providers = [
      scriptedTask({ name: 'tick', schedule: { everyMs: 200, payload } }),
    ];
    const moreRuns = async () => {
      const wanted = runs.length + 2;
      await eventually(() =>
        expect(runs.length).toBeGreaterThanOrEqual(wanted),
      );
    };
    await using({
      close: () => Promise.all(replicas.map((replica) => replica.close())),
    });
    replicas.push(
      ...(await Promise.all(
        times(3, () => createTaskApp(stores, { providers })),
      )),
    );
    for (const index of [0, 1, 2]) {
      await moreRuns();
      await replicas[index].close();
      replicas[index] = await createTaskApp(stores, { providers });
    }
    await moreRuns();

    const ticks = runs.map(({ tick }) => tick).sort((a, b) => a - b);
    const gaps = ticks.slice(1).map((tick, index) => tick - ticks[index]);
    expect(gaps.filter((gap) => gap < 200)).toEqual([]);
    expect(runs.filter(({ subject }) => subject)).toEqual([]);
    expect(await replicas[0].queue.get(runs[0].id)).toMatchObject({
      name: 'tick',
      state: 'succeeded',
    });
  });

  it('neither overlap nor pile up when a run outlasts the interval', async () => {
    const stores = await using(createStores(backend));
    const logs = captureLogs();
    const hold = gate();
    let runs = 0;
    const payload = script(() => (runs++, hold.opened));
    const options = {
      providers: [
        scriptedTask({ name: 'slow', schedule: { everyMs: 100, payload } }),
      ],
      override: logs.override,
    };
    const app = await using(createTaskApp(stores, options));
    await using(createTaskApp(stores, options));

    // Ticks are also skipped while the first one is still on its way to run.
    await eventually(() => expect(runs).toBeGreaterThan(0));
    logs.lines.length = 0;
    await eventually(() =>
      expect(logs.matching('Skipped a tick of slow').length).toBeGreaterThan(4),
    );
    expect(runs).toBe(1);
    expect(
      await rawQueue(app).getJobCountByTypes(
        'waiting',
        'prioritized',
        'delayed',
      ),
    ).toBeLessThanOrEqual(2);
    hold.open();
    await eventually(() => expect(runs).toBeGreaterThan(1));
  });

  it('follow the code when one is changed or removed, and keep their time zone', async () => {
    const stores = await using(createStores(backend));
    const ticksAfterBoot = async (env: object, ...providers: Type[]) => {
      const app = await createTaskApp(stores, { providers, env: { ...env } });
      const { data } = await app.get(TaskOperations).schedules();
      await app.close();
      return data.map(
        ({ name, nextRunAt }) =>
          `${name} ${nextRunAt?.toISOString().slice(5, 16)}`,
      );
    };
    const yearly = (name: string, cron: string, timeZone?: string) =>
      taskWith({ name, schedule: { cron, timeZone } });

    const first = ['a 01-01T09:00', 'b 02-01T09:00'];
    expect(
      await ticksAfterBoot(
        {},
        yearly('a', '0 9 1 1 *'),
        yearly('b', '0 9 1 2 *'),
      ),
    ).toEqual(first);
    expect(await ticksAfterBoot({ ROLE: 'api' })).toEqual(first);
    expect(
      await ticksAfterBoot({}, yearly('a', '0 9 1 1 *', 'Asia/Tokyo')),
    ).toEqual(['a 01-01T00:00']);
  });

  it('are left alone by a worker that lacks their module, and are removed once no live worker declares them', async () => {
    const stores = await using(createStores(backend));
    let ticks = 0;
    const providers = [
      scriptedTask({
        name: 'billing',
        schedule: { everyMs: 200, payload: script(() => ++ticks) },
      }),
    ];
    const env = { TASK_STALL_MS: '3000' };
    const general = await createTaskApp(stores, { providers, env });
    const logs = captureLogs();
    const video = await using(
      createTaskApp(stores, { env, override: logs.override }),
    );
    const listed = async () =>
      (await video.get(TaskOperations).schedules()).data.map(({ id }) => id);
    const before = ticks;
    await eventually(() => expect(ticks).toBeGreaterThan(before + 1));
    expect([await listed(), logs.matching('Removed the schedule')]).toEqual([
      ['billing'],
      [],
    ]);

    await general.close();
    await eventually(() =>
      expect(logs.matching('Removed the schedule of billing')).toHaveLength(1),
    );
    expect(await listed()).toEqual([]);
  });

  it('keep running when a round trip takes longer than their interval', async () => {
    const stores = await using(createStores(backend));
    const setting = backend === 'Redis' ? 'REDIS_URL' : 'DATABASE_URL';
    const link = await using(startProxy(stores.env[setting]!));
    let ticks = 0;
    const providers = [
      scriptedTask({
        name: 'fast',
        schedule: { everyMs: 100, payload: script(() => ++ticks) },
      }),
    ];
    for (const _worker of [1, 2])
      await using(
        createTaskApp(stores, { providers, env: { [setting]: link.url } }),
      );
    link.slowDown(120);
    const before = ticks;
    await eventually(() => expect(ticks).toBeGreaterThan(before + 3), 40_000);
    link.slowDown(0);
  });

  it("take over from an earlier release's job scheduler, also one that is made again, and run each tick once", async () => {
    const stores = await using(createStores(backend));
    const ticks: number[] = [];
    const payload = script(({ task }) => ticks.push(Number(task.scheduledFor)));
    const api = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    const cron = '*/2 * * * * *';
    const storeAsBefore = () =>
      rawQueue(api).upsertJobScheduler(
        'old',
        { pattern: cron, tz: 'UTC' },
        {
          name: 'old',
          data: { v: 1, payload: JSON.stringify(payload) },
          opts: { priority: 50 },
        },
      );
    const firstTick = Number((await storeAsBefore()).id?.split(':')[2]);
    await using(
      createTaskApp(stores, {
        providers: [scriptedTask({ name: 'old', schedule: { cron, payload } })],
      }),
    );
    expect(await rawQueue(api).getJobSchedulers()).toEqual([]);
    await eventually(() => expect(ticks.length).toBeGreaterThan(0));

    await storeAsBefore();
    const before = ticks.length;
    await eventually(
      () => expect(ticks.length).toBeGreaterThan(before + 2),
      30_000,
    );
    expect(await rawQueue(api).getJobSchedulers()).toEqual([]);
    expect([ticks[0], new Set(ticks).size]).toEqual([firstTick, ticks.length]);
  });
});
