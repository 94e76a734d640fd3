import type { Type } from '@nestjs/common';
import {
  BackgroundTaskModule,
  TaskOperations,
  TaskSchedules,
} from '../../../src/background-task/index.js';
import { Rescuer } from '../../../src/background-task/upkeep/rescuer.service.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script, scriptedTask } from '../../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import {
  createTaskApp,
  dispatched,
  endsOf,
  HOUR,
  statesOf,
  tune,
} from '../task-app.js';

const using = closeAfterEach();
const keyed = (max: number) => ({ key: () => 'one', max, group: 'shared' });

describeOnBackends('After a deploy', (backend) => {
  async function releases() {
    const stores = await using(createStores(backend));
    return (providers: Type[], queue = 'other', ROLE = 'all') =>
      createTaskApp(stores, {
        providers,
        imports: [BackgroundTaskModule.registerQueue({ name: queue })],
        env: { ROLE, TASK_STALL_MS: '6000' },
      });
  }

  it.each([
    ['lowered', 3, 1, 1],
    ['raised', 1, 4, 4],
    ['removed', 1, undefined, 6],
  ])(
    'a limit that was %s applies to the tasks that are held',
    async (_how, before, after, expected) => {
      const start = await releases();
      const Old = scriptedTask({ name: 'limited', concurrency: keyed(before) });
      const old = await start([Old], 'other', 'api');
      const end = gate();
      // For a lowered limit, the tasks that were released under the old one end at once.
      const quick = expected === 1 ? before : 0;
      const tasks = await old.queue.enqueueMany(
        Old,
        times(6, (n) => script(() => n < quick || end.opened)),
      );
      await eventually(async () =>
        expect((await old.get(TaskOperations).queues())[0].held).toBe(
          6 - before,
        ),
      );
      await old.close();

      const app = await using(
        start([
          scriptedTask({
            name: 'limited',
            concurrency: after ? keyed(after) : undefined,
          }),
        ]),
      );
      await endsOf(app, tasks.slice(0, quick));
      const running = async () =>
        (await statesOf(app, tasks)).filter((state) => state === 'running');
      await eventually(async () =>
        expect(await running()).toHaveLength(expected),
      );
      await dispatched(app);
      expect(await running()).toHaveLength(expected);
      end.open();
      expect(await endsOf(app, tasks)).toEqual(times(6, () => 'succeeded'));
    },
  );

  /** One task of the key is in the queue `old` and one is held, and then the class moves to the queue `new`. */
  async function afterMove() {
    const start = await releases();
    const define = (queue: string) =>
      scriptedTask({ name: 'moved', queue, concurrency: keyed(1) });
    const [Old, New] = [define('old'), define('new')];
    const old = await start([Old], 'old');
    await old.get(TaskOperations).pause('old');
    const [inQueue, held] = await old.queue.enqueueMany(Old, [
      script(),
      script(),
    ]);
    await dispatched(old);
    await old.close();
    return { app: await using(start([New], 'new')), New, inQueue, held };
  }

  it('a task whose queue is gone is shown, can be cancelled, and is retried in its new queue', async () => {
    const { app, inQueue, held } = await afterMove();
    const operations = app.get(TaskOperations);
    expect(await operations.queues()).toContainEqual(
      expect.objectContaining({ name: 'old', waiting: 1, held: 1 }),
    );
    expect((await operations.list({ queue: 'old' })).data).toHaveLength(2);
    expect((await operations.details(inQueue.id)).waitingFor).toContainEqual(
      expect.objectContaining({
        message: expect.stringContaining('is not registered'),
      }),
    );

    expect((await app.queue.cancel(inQueue)).state).toBe('cancelled');
    expect(await endsOf(app, [held])).toEqual(['succeeded']);
    expect(await endsOf(app, [await app.queue.retry(inQueue)])).toEqual([
      'succeeded',
    ]);
    expect((await operations.details(inQueue.id)).queue).toBe('new');
  });

  it('a task whose queue is gone fails after maxStrandedMs, and frees its key', async () => {
    const { app, inQueue, held } = await afterMove();
    await using(tune(app, { maxStrandedMs: 1 }));
    expect(await endsOf(app, [held])).toEqual(['succeeded']);
    expect((await app.queue.get(inQueue))?.error?.message).toContain(
      'No worker has run "moved" from the queue "old"',
    );
  });

  it('tasks whose class is gone fail only if they hold up a task or a schedule that can run', async () => {
    const start = await releases();
    const Gone = scriptedTask({
      name: 'gone',
      queue: 'other',
      concurrency: { ...keyed(1), key: ({ data }) => String(data) },
    });
    const old = await start([Gone]);
    await old.get(TaskOperations).pause('other');
    const stranded = await old.queue.enqueueMany(
      Gone,
      ['one', 'one', 'alone'].map((key) => script(undefined, key)),
    );
    await old.get(TaskSchedules).upsert('digest', Gone, {
      everyMs: 200,
      payload: script(undefined, 'tick'),
    });
    await eventually(async () =>
      expect(
        (await old.get(TaskSchedules).get('digest'))?.lastTaskId,
      ).toBeTruthy(),
    );
    await old.close();

    const Kept = scriptedTask({ name: 'kept', concurrency: keyed(1) });
    const app = await using(start([Kept]));
    await using(tune(app, { maxStrandedMs: 1 }));
    const ticked = gate();
    await app.get(TaskSchedules).upsert('digest', Once, {
      everyMs: 200,
      payload: script(() => ticked.open()),
    });
    expect(
      await endsOf(app, [await app.queue.enqueue(Kept, script())]),
    ).toEqual(['succeeded']);
    await ticked.opened;
    expect(await statesOf(app, stranded)).toEqual([
      'failed',
      'failed',
      'queued',
    ]);
  });

  it('a task is not taken for stranded while another worker serves it', async () => {
    const start = await releases();
    const Video = scriptedTask({
      name: 'video',
      queue: 'video',
      concurrency: keyed(1),
    });
    const Mail = scriptedTask({ name: 'mail', concurrency: keyed(1) });
    const video = await using(start([Video], 'video'));
    const general = await using(start([Mail]));
    await using(tune(general, { maxStrandedMs: 1 }));
    const first = await video.queue.enqueue(
      Video,
      script(({ task }) => task.attempt && task.snooze(HOUR)),
    );
    const second = await general.queue.enqueue(Mail, script());
    await dispatched(general);
    await Object(general.get(Rescuer)).loop.run();
    expect(await statesOf(general, [first, second])).not.toContain('failed');
  });
});

describeOnBackends('Retention', (backend) => {
  it('keeps a batch and a predecessor until their continuations have ended', async () => {
    const app = await using(createTaskApp(await using(createStores(backend))));
    const { queue } = app;
    const [batch, plain, earlier, unfollowed] = [
      await queue.enqueueBatch(Once, [script()], { delayMs: HOUR }),
      await queue.enqueue(Once, script(), { delayMs: HOUR }),
      await queue.waitFor(await queue.enqueue(Once, script())),
      await queue.waitFor(await queue.enqueue(Once, script())),
    ];
    const predecessors = [batch, plain, earlier];
    const continuations = await queue.enqueueMany(
      Once,
      predecessors.map(({ id }) =>
        script(async () => (await queue.get(id))?.state),
      ),
      (_, index) => ({ after: predecessors[index].id, delayMs: HOUR }),
    );
    for (const task of [batch, plain]) await app.tasks.fastForward(task);
    const sweep = async () => {
      await dispatched(app);
      const short = tune(app, { keepSucceededMs: 1 });
      await app.get(Retention).sweep();
      short.close();
      return statesOf(app, [...predecessors, unfollowed]);
    };

    expect(await sweep()).toEqual([...times(3, () => 'succeeded'), undefined]);
    for (const task of continuations)
      expect((await app.tasks.fastForward(task)).result).toBe('succeeded');
    await eventually(async () =>
      expect(await sweep()).toEqual(times(4, () => undefined)),
    );
  });
});
