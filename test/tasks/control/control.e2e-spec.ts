import { IsInt } from 'class-validator';
import { randomUUID } from 'node:crypto';
import request from 'supertest';
import { Task, type TaskContext } from '../../../src/background-task/index.js';
import { Database, UnitOfWork } from '../../../src/database/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { Once, script, Thrice } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { aborted, gate, times } from '../../support/gate.js';
import {
  as,
  createTaskApp,
  failing,
  inTransaction,
  marks,
  rawQueue,
  useTaskApp,
} from '../task-app.js';

class OrderPlaced {
  @IsInt()
  orderId: number;

  constructor(orderId: number) {
    this.orderId = orderId;
  }
}

const scopes = new Set<UnitOfWork>();

@Task({ name: 'order.mail', on: OrderPlaced })
class MailTask {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  run({ orderId }: OrderPlaced) {
    scopes.add(this.unitOfWork);
    return orderId;
  }
}

@Task({ name: 'order.bill', on: OrderPlaced, backoff: { delayMs: 10 } })
class BillTask {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  run(_event: OrderPlaced, task: TaskContext) {
    scopes.add(this.unitOfWork);
    if (task.attempt === 1) throw new Error('The bank is closed');
  }
}

const providers = [MailTask, BillTask];
const keyOf = (subject: string) => `key-of-${subject}-0123456789`;
const API_KEYS = `ann:user:${keyOf('ann')},bob:user:${keyOf('bob')},root:admin:${keyOf('root')}`;

describeOnBackends('With the API and the worker apart', (backend) => {
  let api: TestApp;
  afterAll(() => api.close());
  const worker = useTaskApp(backend, { providers, env: { ROLE: 'worker' } });
  beforeAll(async () => {
    api = await createTaskApp(worker.stores, {
      providers,
      env: { ROLE: 'api', API_KEYS },
    });
  });
  const call = (subject: string, method: 'get' | 'post', path: string) =>
    request(api.server)
      [method](`/v1/tasks${path}`)
      .set('X-API-Key', keyOf(subject));

  describe('roles and ownership', () => {
    it('serves only health on the worker, and runs no consumer in the API', async () => {
      await request(worker.app.server).get('/v1/tasks').expect(404);
      const consumerOf = async (app: TestApp) =>
        (await request(app.server).get('/health/ready').expect(200)).body
          .details.consumer.state;
      expect([await consumerOf(api), await consumerOf(worker.app)]).toEqual([
        'off',
        'running',
      ]);
    });

    it("answers 404 for somebody else's task and for an unknown one, before any stream opens", async () => {
      const later = (who: object) =>
        as(api, who, () =>
          api.queue.enqueue(Once, script(), { delayMs: 3_600_000 }),
        );
      const { id } = await later({ subject: 'ann' });
      const ofOtherTenant = await later({ subject: 'bob', tenant: 'acme' });
      for (const target of [
        id,
        ofOtherTenant.id,
        randomUUID(),
        'meta',
        'a%00b',
      ]) {
        await call('bob', 'get', `/${target}`).expect(404);
        await call('bob', 'get', `/${target}/events`)
          .expect(404)
          .expect('Content-Type', /problem/);
        await call('bob', 'post', `/${target}/cancel`).expect(404);
        await call('bob', 'post', `/${target}/retry`).expect(404);
      }
      await call('ann', 'get', `/${id}`).expect(200);
      await call('root', 'post', `/${id}/cancel`).expect(202);
    });

    it('lists tasks by state, newest first, for admins only', async () => {
      const failed = [];
      for (const payload of times(3, () => failing()))
        failed.push(
          await api.queue.waitFor(await api.queue.enqueue(Once, payload)),
        );
      await call('ann', 'get', '').expect(403);
      await call('root', 'get', '?state=lost').expect(400);

      const { body } = await call(
        'root',
        'get',
        '?state=failed&skip=1&take=1',
      ).expect(200);
      expect(body).toMatchObject({
        data: [{ id: failed[1].id }],
        metadata: { skip: 1, take: 1, total: 3 },
      });
      expect(
        (await call('root', 'get', '?state=cancelled')).body.data,
      ).toMatchObject([{ state: 'cancelled' }]);
    });
  });

  describe('cancel and retry', () => {
    it('aborts a running task from another application, and does not retry it', async () => {
      const started = gate<AbortSignal>();
      let runs = 0;
      const payload = script(({ task }) => {
        runs++;
        started.open(task.signal);
        return aborted(task.signal);
      });
      const task = await as(api, { subject: 'ann' }, () =>
        api.queue.enqueue(Thrice, payload),
      );
      const signal = await started.opened;
      await call('ann', 'post', `/${task.id}/cancel`).expect(202);

      expect(await api.queue.waitFor(task)).toMatchObject({
        state: 'cancelled',
        attempts: 1,
        result: null,
      });
      expect(signal.reason.name).toBe('TaskCancelledError');
      expect(runs).toBe(1);
      await call('ann', 'post', `/${task.id}/cancel`).expect(409);
    });

    it('cancels a task whose attempt fails before the worker has heard of the cancel', async () => {
      const payload = script(async ({ task }) => {
        await api.queue.cancel(task.id);
        throw Object.assign(new Error('busy'), { retryAfterMs: 3_600_000 });
      });
      const task = await api.queue.enqueue(Thrice, payload);
      expect(await api.queue.waitFor(task)).toMatchObject({
        state: 'cancelled',
        attempts: 1,
      });
    });

    it('cancels tasks just as they start', async () => {
      const payload = script(({ task }) => aborted(task.signal));
      const cancelOne = async () =>
        api.queue.waitFor(
          await api.queue.cancel(await api.queue.enqueue(Thrice, payload)),
        );
      const tasks = await Promise.all(times(40, cancelOne));
      expect(tasks.map(({ state }) => state)).toEqual(
        times(40, () => 'cancelled'),
      );
      await eventually(async () =>
        expect(await rawQueue(api).getActiveCount()).toBe(0),
      );
    });

    it('cancels a queued task at once, never runs it, and can retry it', async () => {
      let runs = 0;
      const task = await api.queue.enqueue(
        Once,
        script(() => ++runs),
        { delayMs: 3_600_000 },
      );
      const cancelled = {
        state: 'cancelled',
        attempts: 0,
        startedAt: null,
        finishedAt: expect.any(Date),
      };
      expect(await api.queue.cancel(task)).toMatchObject(cancelled);
      await eventually(async () =>
        expect(await rawQueue(api).getJobState(task.id)).toBe('failed'),
      );
      expect(await api.queue.get(task)).toMatchObject(cancelled);
      expect(runs).toBe(0);

      expect(
        await api.queue.waitFor(await api.queue.retry(task)),
      ).toMatchObject({ state: 'succeeded', attempts: 1 });
    });

    it('runs a task that is retried while a worker files it as cancelled', async () => {
      const cancelAndRetry = async () => {
        const task = await api.queue.enqueue(Once, script(), {
          delayMs: 3_600_000,
        });
        await api.queue.retry(await api.queue.cancel(task));
        await eventually(async () =>
          expect((await api.queue.get(task))?.state).toBe('succeeded'),
        );
      };
      await Promise.all(times(30, cancelAndRetry));
    });

    it('retries a failed task with all its attempts and its checkpoint', async () => {
      const payload = script(async ({ task }) => {
        const done = Number(task.lastCheckpoint ?? 0) + 1;
        await task.checkpoint(done);
        if (done < 5) throw new Error('not yet');
        return done;
      });
      const task = await api.queue.enqueue(Thrice, payload);
      expect((await api.queue.waitFor(task)).state).toBe('failed');
      await call('root', 'post', `/${task.id}/retry`).expect(202);
      expect(await api.queue.waitFor(task)).toMatchObject({
        state: 'succeeded',
        attempts: 2,
        result: 5,
      });
      await call('root', 'post', `/${task.id}/retry`).expect(409);
    });
  });

  describe('transactions', () => {
    it('commits tasks with the data, and shows them from the moment of commit', async () => {
      const readMarks = script(({ unitOfWork }) =>
        unitOfWork.db.selectFrom('marks').selectAll().execute(),
      );
      const [first, second] = await inTransaction(api, async (db) => {
        const task = await api.queue.enqueue(Once, readMarks);
        const continuation = await api.queue.enqueue(Once, script(), {
          after: task.id,
        });
        await call('root', 'get', `/${task.id}`).expect(404);
        await db.insertInto('marks').values({ text: 'committed' }).execute();
        return [task, continuation];
      });
      await call('root', 'get', `/${first.id}`).expect(200);
      expect((await api.queue.waitFor(first)).result).toEqual([
        { text: 'committed' },
      ]);
      expect((await api.queue.waitFor(second)).state).toBe('succeeded');
    });

    it('leaves no task and no used key when the transaction rolls back', async () => {
      const ids: string[] = [];
      const work = inTransaction(api, async (db) => {
        await db.insertInto('marks').values({ text: 'rolled back' }).execute();
        const tasks = await Promise.all([
          api.queue.enqueue(Once, script(), { idempotencyKey: 'rolled back' }),
          api.queue.enqueueMany(Once, [script(), script()]),
          api.queue.publish(new OrderPlaced(1)),
        ]);
        ids.push(...tasks.flat().map(({ id }) => id));
        throw new Error('Changed my mind');
      });
      await expect(work).rejects.toThrow('Changed my mind');

      expect(await Promise.all(ids.map((id) => api.queue.get(id)))).toEqual(
        times(5, () => undefined),
      );
      expect(await marks(api, 'rolled back')).toEqual([]);
      expect(
        (
          await api.queue.enqueue(Once, script(), {
            idempotencyKey: 'rolled back',
          })
        ).repeated,
      ).toBe(false);
    });

    it('does not hold up other producers while a transaction is open', async () => {
      await inTransaction(api, async () => {
        await api.queue.enqueueMany(Once, [script(), script()]);
        const other = await as(api, {}, () =>
          api.queue.enqueue(Once, script()),
        );
        expect((await api.queue.waitFor(other)).state).toBe('succeeded');
      });
    });

    it('makes one task of one key in several transactions at once', async () => {
      const payload = script();
      const enqueue = () =>
        api
          .get(Database)
          .transaction(() =>
            api.queue.enqueue(Once, payload, { idempotencyKey: 'shared' }),
          );
      const tasks = await Promise.all(times(25, enqueue));
      expect(tasks.filter(({ repeated }) => !repeated)).toHaveLength(1);
    });

    it('can cancel a task the moment it has committed', async () => {
      const task = await inTransaction(api, () =>
        api.queue.enqueue(Once, script(), { delayMs: 3_600_000 }),
      );
      expect((await api.queue.cancel(task)).state).toBe('cancelled');
    });
  });

  describe('events', () => {
    it('makes a task for each subscriber, with its own scope and retries', async () => {
      scopes.clear();
      const tasks = await api.queue.publish(new OrderPlaced(7));
      expect(
        await Promise.all(tasks.map((task) => api.queue.waitFor(task))),
      ).toMatchObject([
        { name: 'order.mail', state: 'succeeded', attempts: 1, result: 7 },
        { name: 'order.bill', state: 'succeeded', attempts: 2 },
      ]);
      expect(scopes.size).toBe(3);
    });

    it('makes none for an event without subscribers, and refuses a plain object', async () => {
      expect(await api.queue.publish(new (class Unheard {})())).toEqual([]);
      await expect(api.queue.publish({ orderId: 1 })).rejects.toThrow(
        'instance of an event class',
      );
    });
  });
});
