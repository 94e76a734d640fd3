import { Worker } from 'bullmq';
import { randomUUID } from 'node:crypto';
import { TaskMonitor } from '../../../src/background-task/index.js';
import { Jobs } from '../../../src/background-task/storage/jobs.js';
import { QueueBackend } from '../../../src/background-task/storage/queue-backend.js';
import { TaskDatabase } from '../../../src/background-task/storage/task-database.js';
import { Delivery } from '../../../src/background-task/waiting/delivery.service.js';
import { Dispatcher } from '../../../src/background-task/waiting/dispatcher.service.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { Once, script, scriptedTask } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import {
  blocking,
  createTaskApp,
  endsOf,
  failing,
  HOUR,
  rawQueue,
  statesOf,
} from '../task-app.js';

const imports = [WaitingModule];

describeOnBackends('Between the queue and the holds', (backend) => {
  const using = closeAfterEach();
  async function setUp(env = {}) {
    const stores = await using(createStores(backend));
    const start = (options = {}) =>
      using(createTaskApp(stores, { imports, ...options }));
    return { start, app: await start({ env }) };
  }
  /** Stores a job as format 1 did. */
  const store = async (
    app: TestApp,
    data: object,
    name = 'once',
    opts = {},
  ) => {
    const envelope = { v: 1, payload: JSON.stringify(script()), ...data };
    const job = await rawQueue(app).add(name, envelope, {
      jobId: randomUUID(),
      priority: 50,
      ...opts,
    });
    return String(job.id);
  };

  it('a process that dies between a release and the queue loses no task', async () => {
    const { app, start } = await setUp({ ROLE: 'api' });
    const released = gate();
    app.get(Delivery).deliver = async (holds) => {
      if (holds.length > 0) released.open();
    };
    let runs = 0;
    const tasks = await app.queue.enqueueMany(
      Ordered,
      times(3, () => script(() => ++runs, 'key')),
    );
    await released.opened;
    await app.close();

    const worker = await start();
    expect(await endsOf(worker, tasks)).toEqual(times(3, () => 'succeeded'));
    expect(runs).toBe(3);
  });

  it('a worker that dies between an end and its report leaves no key, batch or retry stuck', async () => {
    const { app } = await setUp({ TASK_STALL_MS: '6000' });
    app.get(Dispatcher).report = () => {};
    const batch = await app.queue.enqueueBatch(Ordered, [
      failing('key'),
      script(undefined, 'key'),
    ]);
    expect((await app.queue.waitFor(batch)).progress).toEqual({
      total: 2,
      succeeded: 1,
      failed: 1,
      cancelled: 0,
    });
    await app.queue.retry(batch);
    expect((await app.queue.waitFor(batch)).progress).toEqual({
      total: 2,
      succeeded: 1,
      failed: 1,
      cancelled: 0,
    });
  });

  it('a delivery that is repeated runs nothing twice, and revives no retry that has failed again', async () => {
    const { app } = await setUp();
    const delivery = app.get(Delivery);
    const deliver = delivery.deliver.bind(delivery);
    const delivered: Parameters<typeof deliver>[0] = [];
    delivery.deliver = (holds) => (delivered.push(...holds), deliver(holds));
    let runs = 0;
    const payload = script(
      () =>
        Promise.reject(
          Object.assign(new Error(`run ${++runs}`), { retryable: false }),
        ),
      'key',
    );
    const task = await app.queue.waitFor(
      await app.queue.enqueue(Ordered, payload),
    );
    await app.queue.waitFor(await app.queue.retry(task));

    await deliver(delivered);
    expect(await app.queue.get(task)).toMatchObject({
      state: 'failed',
      error: { message: 'run 2' },
    });
  });

  it('a worker that knows nothing of holds still moves keys and continuations on', async () => {
    const { app } = await setUp({ ROLE: 'api', TASK_STALL_MS: '3000' });
    const first = await app.queue.enqueue(Once, script());
    const tasks = await app.queue.enqueueMany(
      Ordered,
      times(2, () => script(undefined, 'key')),
      { after: first.id },
    );
    const seen: unknown[] = [];
    const { patientConnection: connection } = app.get(QueueBackend);
    await using(
      new Worker(
        'tasks',
        async ({ data }) => String(seen.push([data.v, data.after])),
        { connection },
      ),
    );
    expect(await endsOf(app, tasks)).toEqual(['succeeded', 'succeeded']);
    expect(seen).toEqual(times(3, () => [1, undefined]));
  });

  it('a worker that lacks the queue of a predecessor leaves its continuations alone', async () => {
    const { app, start } = await setUp({ ROLE: 'api' });
    const first = await app.queue.enqueue(Single, script());
    const ids = [
      (await app.queue.enqueue(Once, script(), { after: first.id })).id,
      await store(app, { after: first.id }),
    ];
    await start({ imports: [] });
    await eventually(async () =>
      expect(await rawQueue(app).getJobState(ids[1])).toBe('delayed'),
    );
    await start();
    expect(await endsOf(app, ids)).toEqual(['succeeded', 'succeeded']);
  });

  it('continuations of format 1 finish as they would have, and each is claimed only once before its turn', async () => {
    const { app } = await setUp();
    const stuck = blocking();
    const first = await app.queue.enqueue(Once, stuck.payload);
    const doomed = await app.queue.enqueue(Once, failing(), { delayMs: HOUR });
    const second = await store(app, { after: first.id });
    const waiting = [
      second,
      await store(app, { after: second, delayMs: 300 }),
      await store(app, { after: doomed.id }),
      await store(app, { after: first.id }),
    ];
    const lost = await store(app, { after: randomUUID() });
    await eventually(async () =>
      expect(await rawQueue(app).getDelayedCount()).toBe(5),
    );
    expect(await statesOf(app, waiting)).toEqual(times(4, () => 'queued'));
    expect((await app.queue.cancel(waiting[3])).state).toBe('cancelled');

    stuck.finish();
    await app.queue.runNow(doomed);
    expect(await endsOf(app, [...waiting, lost])).toEqual([
      'succeeded',
      'succeeded',
      'cancelled',
      'cancelled',
      'cancelled',
    ]);
    expect((await rawQueue(app).getJob(second))?.attemptsStarted).toBe(2);
    expect(
      (await app.queue.waitFor(await store(app, { after: first.id }))).state,
    ).toBe('succeeded');
  });

  it('a task that format 1 only marked as cancelled stays so, and can be retried afresh', async () => {
    const { app, start } = await setUp({ ROLE: 'api' });
    const cancel = {
      reason: 'The task was cancelled',
      at: Date.now(),
      attempts: 0,
    };
    const ids = [await store(app, { cancel }), await store(app, { cancel })];
    expect(await statesOf(app, ids)).toEqual(['cancelled', 'cancelled']);
    await app.queue.retry(ids[1]);
    await start();
    await eventually(async () =>
      expect(await rawQueue(app).getJobState(ids[0])).toBe('failed'),
    );
    expect(await endsOf(app, ids)).toEqual(['cancelled', 'succeeded']);
  });

  it('tasks that no worker knows are each taken once, until one does', async () => {
    const { app, start } = await setUp();
    const ids = await Promise.all(times(30, () => store(app, {}, 'newcomer')));
    await app.queue.waitFor(await app.queue.enqueue(Once, script()));
    await eventually(async () =>
      expect(await app.get(TaskMonitor).depths()).toContainEqual(
        expect.objectContaining({ delayed: 30 }),
      ),
    );
    const jobs = await Promise.all(ids.map((id) => rawQueue(app).getJob(id)));
    expect(jobs.map((job) => job?.attemptsStarted)).toEqual(times(30, () => 1));

    await app.close();
    const worker = await start({
      providers: [scriptedTask({ name: 'newcomer' })],
    });
    expect(await endsOf(worker, ids)).toEqual(times(30, () => 'succeeded'));
  });

  it('a task that has waited long is still kept for a worker that knows it', async () => {
    const { app } = await setUp();
    const id = await store(app, {}, 'newcomer', {
      timestamp: Date.now() - 72 * HOUR,
    });
    await eventually(async () =>
      expect(await rawQueue(app).getJobState(id)).toBe('delayed'),
    );
  });

  it("members that were released before their class had a key keep to the key's limit", async () => {
    const stores = await using(createStores(backend));
    const Unlimited = scriptedTask({ name: 'ordered' });
    const api = await using(
      createTaskApp(stores, { providers: [Unlimited], env: { ROLE: 'api' } }),
    );
    const steps: number[] = [];
    const payload = script(
      ({ task }) => (
        steps.push(1),
        task.progress(1).then(() => steps.push(-1))
      ),
      'key',
    );
    const batch = await api.queue.enqueueBatch(
      Unlimited,
      Array(4).fill(payload),
    );
    await using(createTaskApp(stores, { imports }));
    expect([await endsOf(api, [batch]), steps]).toEqual([
      ['succeeded'],
      times(4, () => [1, -1]).flat(),
    ]);
  });

  it('an ordinary task touches no hold', async () => {
    const { app } = await setUp();
    const database = app.get(TaskDatabase);
    const query = database.query.bind(database);
    const asked: string[] = [];
    database.query = (text, values, options) => {
      if (text.includes('task_holds')) asked.push(JSON.stringify(values));
      return query(text, values, options);
    };
    const task = await app.queue.waitFor(
      await app.queue.enqueue(Once, script()),
    );
    expect(asked.filter((values) => values.includes(task.id))).toEqual([]);
  });

  it('a job is stored as BullMQ itself would store it', async () => {
    const { app } = await setUp({ ROLE: 'api' });
    const queue = rawQueue(app);
    const [data, timestamp] = [{ v: 1, payload: '{}' }, Date.now()];
    for (const delay of [0, HOUR]) {
      const [ours, theirs] = times(2, () => ({
        jobId: randomUUID(),
        timestamp,
        delay,
        priority: 7,
      }));
      await app
        .get(Jobs)
        .add('tasks', [{ queue: 'tasks', name: 'once', data, opts: ours }]);
      await queue.add('once', data, theirs);
      const [a, b] = await Promise.all(
        [ours, theirs].map(async ({ jobId }) => {
          const job = await queue.getJob(jobId);
          const text = JSON.stringify([job, await job?.getState()]);
          return JSON.parse(text.replaceAll(jobId, 'id'));
        }),
      );
      expect(a).toEqual(b);
      expect(
        await queue.getRanges([delay ? 'delayed' : 'prioritized'], 0, -1, true),
      ).toEqual([ours.jobId, theirs.jobId]);
    }
  });
});
