import { Injectable, type Provider, type Type } from '@nestjs/common';
import {
  Cron,
  Interval,
  ScheduleModule,
  SchedulerRegistry,
} from '@nestjs/schedule';
import { IsInt } from 'class-validator';
import {
  BackgroundTaskModule,
  Task,
  TaskMonitor,
  type TaskOptions,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import {
  createTestDatabase,
  eventually,
  type TestApp,
  type TestDatabase,
} from '../../src/testing/index.js';
import { Once, script, scriptedTask } from '../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { gate, times } from '../support/gate.js';
import { captureLogs } from '../support/logs.js';
import { createTaskApp, rawQueue } from './task-app.js';

const using = closeAfterEach();

function taskWith(options: Partial<TaskOptions<undefined>>): Type {
  @Task({ name: 'sample', ...options })
  class SampleTask {
    run() {}
  }
  return SampleTask;
}

describe('Start-up', () => {
  let database: TestDatabase;
  beforeAll(async () => (database = await createTestDatabase()));
  afterAll(() => database.drop());
  const boot = (
    providers: Provider[],
    imports: Parameters<typeof createCoreApp>[0] = {},
  ) =>
    createCoreApp({
      providers,
      ...imports,
      env: { DATABASE_URL: database.url },
    });

  const key = () => 'key';

  class Sized {
    @IsInt()
    size: number;
  }

  @Task({ name: 'sized', payload: Sized, schedule: { everyMs: 1000 } })
  class SizedTask {
    run(_payload: Sized) {}
  }

  @Injectable()
  class Nightly {
    constructor(readonly unitOfWork: UnitOfWork) {}

    @Cron('0 3 * * *')
    tidy() {}
  }

  it.each<[string, Provider[], string | RegExp]>([
    [
      'a duplicate name',
      [taskWith({}), taskWith({})],
      'is named "sample" too. Rename one',
    ],
    ['an unusable name', [taskWith({ name: 'a:b' })], 'name must be'],
    ['no attempts', [taskWith({ attempts: 0 })], 'attempts must be'],
    [
      'an unknown queue',
      [taskWith({ queue: 'mail' })],
      "registerQueue({ name: 'mail' })",
    ],
    [
      'a bad cron expression',
      [taskWith({ schedule: { cron: '61 * * * *' } })],
      '"61 * * * *" is not valid',
    ],
    [
      'a cron expression that is too short',
      [taskWith({ schedule: { cron: '* *' } })],
      'five or six fields',
    ],
    [
      'a bad time zone',
      [taskWith({ schedule: { cron: '0 0 * * *', timeZone: 'Mars/Base' } })],
      'Mars/Base',
    ],
    [
      'a bad priority',
      [taskWith({ schedule: { everyMs: 1000, priority: 0 } })],
      'priority must be',
    ],
    [
      'no room in a key',
      [taskWith({ concurrency: { key, max: 0 } })],
      'concurrency.max must be',
    ],
    [
      'a key that is no function',
      [taskWith({ concurrency: { key: Object('id'), max: 1 } })],
      'a function as its key',
    ],
    [
      'a group with two limits',
      [1, 2].map((max) =>
        taskWith({ name: `n${max}`, concurrency: { key, max, group: 'g' } }),
      ),
      'another concurrency.max for the group "g"',
    ],
    [
      'no quiet',
      [taskWith({ debounce: { key, quietMs: NaN } })],
      'debounce.quietMs must be',
    ],
    [
      'a longest wait below the quiet',
      [taskWith({ debounce: { key, quietMs: 100, maxWaitMs: 50 } })],
      'debounce.maxWaitMs must be',
    ],
    ['a schedule without its payload', [SizedTask], 'size must be an integer'],
    [
      '@Cron on a request-scoped provider',
      [Nightly],
      /Nightly\.tidy would never fire.*ScopeRunner/,
    ],
  ])('fails for %s, and says what to do', async (_what, providers, message) => {
    await expect(boot(providers)).rejects.toThrow(message);
  });

  it('fails for a queue that is registered twice', async () => {
    const imports = times(2, () =>
      BackgroundTaskModule.registerQueue({ name: 'mail' }),
    );
    await expect(boot([], { imports })).rejects.toThrow(
      '"mail" is registered twice',
    );
  });

  it("sets each timer once beside the application's own ScheduleModule", async () => {
    @Injectable()
    class Ticker {
      @Interval('ticker', 60_000)
      tick() {}
    }
    const app = await using(
      boot([Ticker], { imports: [ScheduleModule.forRoot()] }),
    );
    const registries = app.nest.get(SchedulerRegistry, {
      each: true,
      strict: false,
    });
    expect(
      registries
        .flatMap((registry) => registry.getIntervals())
        .filter((name) => name === 'ticker'),
    ).toHaveLength(1);
  });
});

describeOnBackends('The consumer', (backend) => {
  it('starts no task before the application is up, and stops before any module does', async () => {
    const stores = await using(createStores(backend));
    const api = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    const steps: string[] = [];
    const [started, finish] = [gate(), gate()];
    const payload = script(async () => {
      steps.push('task starts');
      started.open();
      await finish.opened;
      steps.push('task ends');
    });
    const task = await api.queue.enqueue(Once, payload);

    @Injectable()
    class SlowStarter {
      constructor(private readonly monitor: TaskMonitor) {}

      async onApplicationBootstrap() {
        steps.push(
          `consumer ${this.monitor.consumerStatus}, task ${(await api.queue.get(task))?.state}`,
        );
      }

      onModuleDestroy() {
        steps.push('module stops');
      }
    }

    const env = { SHUTDOWN_GRACE_MS: '30000' };
    const worker = await createTaskApp(stores, {
      providers: [SlowStarter],
      env,
    });
    await started.opened;
    const closed = worker.close();
    await eventually(() =>
      expect(worker.get(TaskMonitor).consumerStatus).toBe('stopped'),
    );
    finish.open();
    await closed;
    expect(steps).toEqual([
      'consumer stopped, task queued',
      'task starts',
      'task ends',
      'module stops',
    ]);
  });
});

describeOnBackends('Schedules', (backend) => {
  it('run once per tick on three replicas that restart in turn, with no caller', async () => {
    const stores = await using(createStores(backend));
    const runs: { id: string; subject?: string }[] = [];
    const replicas: TestApp[] = [];
    const payload = script(({ task }) =>
      runs.push({
        id: task.id,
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

    const ticks = runs
      .map(({ id }) => Number(id.split(':')[2]))
      .sort((a, b) => a - b);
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

  it('refuse a cancel of the next tick, which later ticks are made from', async () => {
    const stores = await using(createStores(backend));
    const app = await using(
      createTaskApp(stores, {
        providers: [taskWith({ schedule: { cron: '0 9 1 1 *' } })],
      }),
    );
    const [tick] = await rawQueue(app).getJobs(['delayed']);
    await expect(app.queue.cancel(tick.id!)).rejects.toThrow(
      'Change the schedule instead',
    );
  });

  it('follow the code when one is changed or removed, and keep their time zone', async () => {
    const stores = await using(createStores(backend));
    const ticksAfterBoot = async (env: object, ...providers: Type[]) => {
      const app = await createTaskApp(stores, { providers, env: { ...env } });
      const jobs = await rawQueue(app).getJobs(['delayed']);
      await app.close();
      return jobs
        .map(
          ({ name, id }) =>
            `${name} ${new Date(Number(id!.split(':')[2])).toISOString().slice(5, 16)}`,
        )
        .sort();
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
});
