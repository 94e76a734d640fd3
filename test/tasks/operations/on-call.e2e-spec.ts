import { Injectable, Logger } from '@nestjs/common';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { hostname } from 'node:os';
import request from 'supertest';
import {
  BackgroundTaskModule,
  PermanentTaskError,
  TaskOperations,
  type TaskFilter,
  type TaskRef,
} from '../../../src/background-task/index.js';
import {
  HttpClient,
  HttpClientModule,
} from '../../../src/http-client/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  Once,
  script,
  scriptedTask,
  Thrice,
} from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Rationed,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { times } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import {
  as,
  blocking,
  endsOf,
  failing,
  HOUR,
  inTransaction,
  rawQueue,
  useTaskApp,
} from '../task-app.js';

@Injectable()
class BankClient {
  constructor(readonly http: HttpClient) {}
}

/** Answers with the status that the path names. */
const bank = createServer((request, response) =>
  response.writeHead(parseInt(request.url!.slice(1))).end(`No ${request.url}`),
);
await once(bank.listen(0, '127.0.0.1'), 'listening');
afterAll(() => void bank.close());

const Charge = scriptedTask({ name: 'charge', attempts: 1 });
const Tagged = scriptedTask({ name: 'tagged', tags: () => ['order:1'] });
const Mail = scriptedTask({ name: 'mail', queue: 'unserved' });
const Letter = scriptedTask({
  name: 'letter',
  queue: 'unserved',
  concurrency: { key: () => 'all', max: 1 },
});
const Lost = scriptedTask({ name: 'lost', queue: 'forgotten' });
const Idle = scriptedTask({ name: 'idle', queue: 'other' });

const throwing = (message: string) =>
  script(() => Promise.reject(new Error(message)));

describeOnBackends('A night on call', (backend) => {
  const t = useTaskApp(backend, {
    imports: [
      WaitingModule,
      BackgroundTaskModule.registerQueue({ name: 'unserved' }),
      BackgroundTaskModule.registerQueue({ name: 'forgotten' }),
      HttpClientModule.register(BankClient, {
        baseUrl: `http://127.0.0.1:${(bank.address() as AddressInfo).port}`,
      }),
    ],
    providers: [Charge, Tagged, Mail, Letter, Lost, Idle],
    env: { TASK_QUEUES: 'tasks,other,single,rationed' },
  });
  const operations = () => t.app.get(TaskOperations);
  const get = async (path: string, query = {}) =>
    (await request(t.app.server).get(`/v1${path}`).query(query).expect(200))
      .body;
  const details = ({ id }: { id: string }) => get(`/tasks/${id}/details`);
  const found = async (filter: TaskFilter) =>
    (await get('/tasks', filter)).data
      .map(({ id }: { id: string }) => id)
      .sort();
  const ids = (...tasks: { id: string }[]) => tasks.map(({ id }) => id).sort();
  const ended = async (task: Promise<TaskRef>) =>
    t.app.queue.waitFor(await task);
  const by = <T>(subject: string, work: () => Promise<T>) =>
    as(t.app, { subject }, work);

  it('finds a task by a piece of its payload, wherever the task is, but never by a secret', async () => {
    const { queue } = t.app;
    const order = {
      orderId: 'Ord-4711',
      note: 'Straße "Über" 5%\nback door',
      city: '東京',
      name: 'ALİ VELİ',
      street: 'ΟΔΟΣΤΡΩΜΑ',
      dueAt: new Date('2031-02-03T04:05:06Z'),
      password: 'hunter-two',
      hook: 'https://app:sesame-open@example.com/hook?token=abra-cadabra',
    };
    const later = { delayMs: HOUR };
    const tasks = [
      await ended(queue.enqueue(Once, script(undefined, order))),
      await ended(queue.enqueue(Once, failing(order))),
      await queue.enqueue(Once, script(undefined, order), later),
      await queue.enqueue(
        Once,
        script(undefined, { ...order, large: 'x'.repeat(5000) }),
        later,
      ),
    ];
    tasks.push(
      await queue.enqueue(Once, script(undefined, order), {
        after: tasks[2].id,
      }),
    );
    await queue.enqueue(
      Once,
      script(undefined, { orderId: 'Ord-4712' }),
      later,
    );

    for (const text of [
      'ord-4711',
      '"orderId": "ORD-4711"',
      'STRAßE "über"',
      '5%\nback',
      '東京',
      'ΟΔΟΣ',
      'ALİ VELİ',
      'Ü',
      '2031-02-03',
    ])
      expect([text, await found({ text })]).toEqual([text, ids(...tasks)]);
    for (const text of [
      'hunter-two',
      'sesame-open',
      'abra-cadabra',
      'Ord_4711',
      'Ord%4711',
      String(+order.dueAt),
    ])
      expect([text, await found({ text })]).toEqual([text, []]);
    expect(await found({ text: 'Ord-4711', state: 'failed' })).toEqual(
      ids(tasks[1]),
    );
  });

  it('lists a task with its tenant, its tags and the start of its payload', async () => {
    const data = { apiKey: 'sk-live', large: 'x'.repeat(500) };
    await ended(
      as(t.app, { tenant: 'acme' }, () =>
        t.app.queue.enqueue(Tagged, script(undefined, data)),
      ),
    );

    const [row] = (await get('/tasks', { tag: 'order:1' })).data;
    expect(row).toMatchObject({
      caller: { tenant: 'acme' },
      tags: ['order:1'],
    });
    expect(row.payloadStart).toMatch(
      /"data":\{"apiKey":"\[Redacted\]","large":"x+…$/,
    );
    expect(row.payloadStart).toHaveLength(201);
  });

  it("counts a queue's unfinished tasks by name and tenant, as the filtered lists do", async () => {
    const { queue } = t.app;
    const add = (type: typeof Once, count: number, tenant?: string) =>
      as(t.app, { tenant }, () =>
        queue.enqueueMany(
          type,
          times(count, () => script()),
        ),
      );
    await add(Mail, 1, 'small');
    await add(Letter, 4, 'la"rge');
    await add(Mail, 2);
    await queue.cancel((await add(Mail, 1, 'small'))[0]);

    expect(await get('/queues/unserved/backlog')).toEqual({
      total: 7,
      byName: [
        { name: 'letter', count: 4 },
        { name: 'mail', count: 3 },
      ],
      byTenant: [
        { tenant: 'la"rge', count: 4 },
        { tenant: null, count: 2 },
        { tenant: 'small', count: 1 },
      ],
    });
    const unfinished = { queue: 'unserved', unfinished: true } as const;
    expect(await found({ ...unfinished, name: 'mail' })).toHaveLength(3);
    expect(await found({ ...unfinished, tenant: 'la"rge' })).toHaveLength(4);
    expect(await found({ ...unfinished, noTenant: true })).toHaveLength(2);
    expect(await found({ ...unfinished, state: 'cancelled' })).toEqual([]);
    await request(t.app.server).get('/v1/queues/none/backlog').expect(404);
    await request(t.app.server).get('/v1/tasks?noTenant=false').expect(400);
    await request(t.app.server).get('/v1/tasks?since=2030-02-31').expect(400);
    await expect(operations().retryAll(unfinished)).rejects.toThrow(
      'reaches no unfinished task',
    );
  });

  it("keeps a failed attempt's worker, log lines and calls in one timeline, without secrets", async () => {
    const logger = new Logger('Checkout of https://app:in-name@shop/');
    const { http } = t.app.get(BankClient);
    const call = (status: number) =>
      http.post('/{status}', {
        params: { status },
        query: { key: 'in-query' },
      });
    const task = await ended(
      t.app.queue.enqueue(
        Thrice,
        script(async ({ task }) => {
          if (task.attempt === 2)
            for (const line of times(100, String))
              logger.log(line + '\0\ud800'.repeat(5000));
          if (task.attempt === 1) {
            logger.log('Charging at https://app:in-url@bank/', {
              order: 7n,
              password: 'in-field',
            });
            logger.debug('Too fine to keep');
            await call(204);
            await call(404).catch(() => {});
          }
          if (task.attempt < 3)
            throw new Error('No route to redis://:in-error@cache');
          logger.log('Done');
        }),
      ),
    );

    const { history } = await details(task);
    expect(history[0]).toMatchObject({
      worker: `${hostname()}:${process.pid}`,
      timelineDropped: 0,
      timeline: [
        {
          kind: 'log',
          level: 'info',
          context: 'Checkout of https://app:[Redacted]@shop/',
          message:
            'Charging at https://app:[Redacted]@bank/ {"order":"7","password":"[Redacted]"}',
        },
        {
          kind: 'call',
          client: 'BankClient',
          method: 'POST',
          route: '/{status}',
          status: 204,
          error: null,
          durationMs: expect.any(Number),
        },
        { kind: 'call', status: 404, reply: expect.stringMatching(/^No \//) },
      ],
    });
    expect(history[1].timelineDropped).toBe(70);
    expect(history[1].timeline).toHaveLength(30);
    expect(history[1].timeline.at(-1).message).toMatch(/^99.{498}…$/su);
    expect(history[2]).toMatchObject({ attempt: 3, timeline: [] });
    const stored = JSON.stringify(await rawQueue(t.app).getJob(task.id));
    expect(stored).toContain('Charging');
    expect(stored).not.toMatch(/in-url|in-field|in-query|in-error|Done/);
  });

  it('shows steps, undos and chunks, and no secret in them or in a result', async () => {
    const { queue } = t.app;
    const secret = { token: 'sesame', at: new Date(0) };
    const undone = await ended(
      queue.enqueue(
        Once,
        script(async ({ task }) => {
          await task.step('charge', () => script(undefined, secret), {
            undo: Once,
          });
          for (const index of times(24, Number))
            await task.emit({ index, ...secret });
          await task.emit('x'.repeat(9000));
          await task.progress(secret);
          throw new PermanentTaskError('no');
        }),
      ),
    );
    const succeeded = await ended(
      queue.enqueue(
        Once,
        script(() => secret),
      ),
    );

    await eventually(async () =>
      expect((await details(undone)).steps).toMatchObject([
        { name: 'charge', undoState: 'succeeded' },
      ]),
    );
    const { total, last } = (await details(undone)).chunks;
    expect([total, last.length, last[0].index, last[19].length]).toEqual([
      25, 20, 5, 4001,
    ]);
    const shown = [
      await details(undone),
      await details(succeeded),
      await get('/tasks'),
    ];
    expect(JSON.stringify(shown)).not.toContain('sesame"');
    expect((await operations().details(succeeded.id)).result).toEqual({
      ...secret,
      token: '[Redacted]',
    });
    expect(succeeded.result).toEqual(secret);
  });

  it('groups failures by their cause, and retries one group alone', async () => {
    const { queue } = t.app;
    const first = await ended(
      queue.enqueue(Charge, throwing('Order 7 has no address')),
    );
    const last = await ended(
      queue.enqueue(Charge, throwing('Order 4711 has no address')),
    );
    const disk = await ended(
      queue.enqueue(Charge, throwing('Disk quota exceeded')),
    );

    const groups = (await operations().failures()).filter(
      ({ name }) => name === 'charge',
    );
    expect(groups).toMatchObject([
      {
        cause: 'Order # has no address',
        count: 2,
        firstFailedAt: first.finishedAt,
        lastFailedAt: last.finishedAt,
      },
      { cause: 'Disk quota exceeded', count: 1, sample: { id: disk.id } },
    ]);
    const { name, error, cause } = groups[0];
    expect(await found({ cause })).toEqual(ids(first, last));
    const bulk = await ended(
      by('ann', () => operations().retryAll({ name, error, cause })),
    );
    expect(bulk.progress).toEqual({ total: 2, done: 2, skipped: 0 });
    expect((await details(last)).actions).toMatchObject([
      { action: 'retry', by: 'ann' },
    ]);
    expect((await details(disk)).actions).toEqual([]);
  });

  it('tells whether a key, a limit, a pause or the lack of a worker holds a task back', async () => {
    const { queue } = t.app;
    const waits = (task: { id: string }, expected: object[]) =>
      eventually(async () =>
        expect((await details(task)).waitingFor).toMatchObject(expected),
      );
    const [inQueue, inKey] = [blocking(), blocking('key')];
    const single = await queue.enqueueMany(Single, [inQueue.payload, script()]);
    const ordered = await queue.enqueueMany(Ordered, [
      inKey.payload,
      script(undefined, 'key'),
    ]);
    const rationed = await queue.enqueueMany(
      Rationed,
      times(3, () => script()),
    );
    const sleeper = await queue.enqueue(
      Once,
      script(({ task }) => task.sleep('nap', HOUR)),
    );
    await operations().pause('other');

    await waits(single[1], [{ for: 'concurrency', tasks: [single[0].id] }]);
    await waits(ordered[1], [{ for: 'key', tasks: [ordered[0].id] }]);
    await waits(rationed[2], [{ for: 'rateLimit', until: expect.any(String) }]);
    await waits(sleeper, [
      { for: 'time', message: 'It sleeps at its step "nap"' },
    ]);
    // Its sleep is over, but was not reached again, so that step stays unfinished.
    let hasSlept = false;
    const snoozer = await queue.enqueue(
      Once,
      script(({ task }) => {
        if (hasSlept) return task.snooze(HOUR);
        hasSlept = true;
        return task.sleep('blink', 200);
      }),
    );
    await waits(snoozer, [{ for: 'time', message: 'It has snoozed' }]);
    await waits(await queue.enqueue(Idle, script()), [{ for: 'paused' }]);
    await waits(await queue.enqueue(Lost, script(), { delayMs: 1 }), [
      { for: 'noWorker' },
    ]);
    inQueue.finish();
    inKey.finish();
    await operations().resume('other');
    await endsOf(t.app, [...single, ...ordered]);
  });

  it('names who woke, cancelled and retried a task, until the task is deleted', async () => {
    const { queue } = t.app;
    const task = await queue.enqueue(Lost, script(), { delayMs: HOUR });
    await by('ann', () => queue.runNow(task));
    await by('bob\0', () => queue.cancel(task));
    await queue.retry(task);
    await expect(
      inTransaction(t.app, async () => {
        await queue.runNow(task);
        throw new Error('rolled back');
      }),
    ).rejects.toThrow('rolled back');

    expect((await operations().details(task.id)).actions).toEqual([
      { action: 'runNow', by: 'ann', at: expect.any(Date) },
      { action: 'cancel', by: 'bob\0', at: expect.any(Date) },
      { action: 'retry', by: null, at: expect.any(Date) },
    ]);
    for (const subject of times(21, String))
      await by(subject, () => queue.runNow(task));
    const { actions } = await details(task);
    expect([actions.length, actions[0].by]).toEqual([20, '1']);

    await queue.cancel(task);
    await queue.delete(task);
    expect(
      await execute(
        t.stores.env.DATABASE_URL,
        `select from task_actions where task = '${task.id}'`,
      ),
    ).toEqual([]);
  });

  it("shows a batch's cancel on the members that it stopped", async () => {
    const { queue } = t.app;
    const slow = blocking();
    const batch = await queue.enqueueBatch(Single, [script(), slow.payload]);
    await slow.started;
    const started = Date.now();
    await eventually(() => expect(Date.now()).toBeGreaterThan(started));
    await ended(by('ann', () => queue.cancel(batch)));

    const actions = [];
    for await (const member of queue.tasksOf(batch))
      actions.push((await details(member)).actions);
    expect(actions).toMatchObject([
      [],
      [{ action: 'cancel', by: 'ann', onBatch: true }],
    ]);
  });

  it('names who paused a queue first, and who resumed it', async () => {
    await by('ann', () => operations().pause('forgotten'));
    await by('bob', () => operations().pause('forgotten'));
    expect(await get('/queues')).toContainEqual(
      expect.objectContaining({
        name: 'forgotten',
        lastAction: { action: 'pause', by: 'ann', at: expect.any(String) },
      }),
    );
    const { lastAction } = await by('bob', () =>
      operations().resume('forgotten'),
    );
    expect(lastAction).toMatchObject({ action: 'resume', by: 'bob' });
  });
});
