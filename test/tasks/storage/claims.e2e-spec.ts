import { Worker } from 'bullmq';
import {
  BackgroundTaskConsumer,
  BackgroundTaskModule,
  TaskOperations,
} from '../../../src/background-task/index.js';
import { RunningAttempts } from '../../../src/background-task/running/running-attempts.service.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script, scriptedTask } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { gate, times } from '../../support/gate.js';
import { endsOf, HOUR, rawQueue, statesOf, useTaskApp } from '../task-app.js';

it("finds the parts of BullMQ's worker that its own leans on", () => {
  for (const method of [
    'processJob',
    'moveToActive',
    'updateDelays',
    'nextJobFromJobData',
  ])
    expect(Object(Worker.prototype)[method]).toBeInstanceOf(Function);
});

describeOnBackends('Tasks that end together', (backend) => {
  const t = useTaskApp(backend, {
    env: { TASK_CONCURRENCY: '4', TASK_STALL_MS: '3000' },
  });

  /** Fills every slot with a task that ends when the gate opens. */
  async function fillSlots() {
    const end = gate();
    let runs = 0;
    const tasks = await t.app.queue.enqueueMany(
      Once,
      times(4, (index) => script(() => (runs++, end.opened.then(() => index)))),
    );
    await eventually(() => expect(runs).toBe(4));
    return { tasks, end: end.open, runs: () => runs };
  }

  it('are recorded in one exchange, which claims the most urgent, and none before a slot is free', async () => {
    const { tasks, end } = await fillSlots();
    const hold = gate();
    const next = await t.app.queue.enqueueMany(
      Once,
      times(6, () => script(() => hold.opened)),
      (_, index) => ({ priority: 6 - index }),
    );
    expect(await statesOf(t.app, next)).toEqual(times(6, () => 'queued'));

    const { claims } = Object(
      t.app.get(BackgroundTaskConsumer).workerOf('tasks'),
    );
    const exchange = claims.exchange;
    const sizes: number[] = [];
    claims.exchange = (requests: unknown[]) => (
      sizes.push(requests.length),
      exchange.call(claims, requests)
    );
    end();
    const ended = await Promise.all(
      tasks.map((task) => t.app.queue.waitFor(task)),
    );
    claims.exchange = exchange;
    expect(ended).toMatchObject(
      times(4, (result) => ({ result, attempts: 1 })),
    );
    expect(sizes).toEqual([4]);
    expect(await statesOf(t.app, next)).toEqual([
      'queued',
      'queued',
      ...times(4, () => 'running'),
    ]);
    hold.open();
    await endsOf(t.app, next);
  });

  it('lose nothing by a neighbour whose lock is lost', async () => {
    const { tasks, end, runs } = await fillSlots();
    const [{ job }] = t.app.get(RunningAttempts).locks;
    await rawQueue(t.app)
      .getBackend()
      .moveJobFromActiveToWait(String(job.id), job.token);
    end();
    expect(await endsOf(t.app, tasks)).toEqual(times(4, () => 'succeeded'));
    expect(runs()).toBe(5);
  });

  it('claim no successor once the queue is paused', async () => {
    const { tasks, end } = await fillSlots();
    const next = await t.app.queue.enqueue(Once, script());
    await t.app.get(TaskOperations).pause('tasks');
    end();
    await endsOf(t.app, tasks);
    expect(await statesOf(t.app, [next])).toEqual(['queued']);
    await t.app.get(TaskOperations).resume('tasks');
    expect(await endsOf(t.app, [next])).toEqual(['succeeded']);
  });
});

describeOnBackends('A worker with many free slots', (backend) => {
  const Limited = scriptedTask({ name: 'limited', queue: 'limited' });
  const t = useTaskApp(backend, {
    imports: [
      BackgroundTaskModule.registerQueue({
        name: 'limited',
        rateLimit: { max: 25, perMs: HOUR },
      }),
    ],
    providers: [Limited],
    env: { TASK_CONCURRENCY: '200' },
  });

  it('starts every job that it claimed as the rate limit ran out', async () => {
    let runs = 0;
    await t.app.queue.enqueueMany(
      Limited,
      times(100, () => script(() => runs++)),
    );
    await eventually(() => expect(runs).toBe(25));
  });

  it('starts each job before it has filled them all, and claims no job beyond them', async () => {
    const worker = t.app.get(BackgroundTaskConsumer).workerOf('tasks');
    let [claimed, runs] = [0, 0];
    let claimedAtFirstRun: number | undefined;
    worker?.on('active', () => claimed++);
    const hold = gate();
    await t.app.queue.enqueueMany(
      Once,
      times(210, () =>
        script(() => {
          claimedAtFirstRun ??= claimed;
          runs++;
          return hold.opened;
        }),
      ),
    );
    await eventually(() => expect(runs).toBe(200));

    expect(claimedAtFirstRun).toBeLessThan(200);
    expect(await rawQueue(t.app).getActiveCount()).toBe(200);
    hold.open();
    await eventually(async () =>
      expect(await rawQueue(t.app).getCompletedCount()).toBe(210),
    );
  });
});
