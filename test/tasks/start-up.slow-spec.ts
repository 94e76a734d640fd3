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
import {
  createTestDatabase,
  eventually,
  type TestDatabase,
} from '../../src/testing/index.js';
import { Once, script } from '../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { gate, times } from '../support/gate.js';
import { createTaskApp } from './task-app.js';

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
