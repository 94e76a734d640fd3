import { getQueueToken } from '@nestjs/bullmq';
import type { Queue } from 'bullmq';
import { createHmac, randomBytes, randomUUID } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { text } from 'node:stream/consumers';
import request from 'supertest';
import { AppModule } from '../../src/app.module.js';
import { encode } from '../../src/background-task/storage/plain-data.js';
import { Database } from '../../src/database/index.js';
import type { AuditEntry } from '../../src/examples/audit/audit-entry.dto.js';
import { AuditTrail } from '../../src/examples/audit/audit-trail.service.js';
import { AnnounceTodoTask } from '../../src/examples/todos/announce-todo.task.js';
import { PushCompletedTodoTask } from '../../src/examples/todos/push-completed-todo.task.js';
import { PushTodoTask } from '../../src/examples/todos/push-todo.task.js';
import { SyncTodosTask } from '../../src/examples/todos/sync-todos.task.js';
import type { Todo } from '../../src/examples/todos/todo.dto.js';
import { TodoRepository } from '../../src/examples/todos/todo.repository.js';
import { TodosClient } from '../../src/examples/todos/todos.client.js';
import { ScopeRunner } from '../../src/scope/index.js';
import {
  createTestApp,
  eventually,
  type TestApp,
} from '../../src/testing/index.js';
import {
  createStores,
  describeOnBackends,
  type Backend,
} from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { gate } from '../support/gate.js';
import { listen, makeTodos, startJsonServer } from './upstream.js';

const using = closeAfterEach();

async function boot(backend: Backend, env: object) {
  const stores = await using(createStores(backend));
  return using(
    createTestApp({
      imports: [AppModule],
      env: { SHUTDOWN_GRACE_MS: '500', ...stores.env, ...env },
    }),
  );
}

async function sync(app: TestApp, body?: object) {
  const response = await request(app.server)
    .post('/v1/todos/sync')
    .send(body)
    .expect(202);
  expect(response.headers.location).toBe(`/v1/tasks/${response.body.id}`);
  return app.queue.waitFor(response.body.id);
}

const patch = (app: TestApp, id: number, completed: unknown) =>
  request(app.server).patch(`/v1/todos/${id}`).send({ completed });

const complete = (app: TestApp, ids: unknown) =>
  request(app.server).post('/v1/todos/complete').send({ ids });

async function completedIds(app: TestApp) {
  const { body } = await request(app.server).get('/v1/todos').expect(200);
  const todos: Todo[] = body.data;
  return todos.filter(({ completed }) => completed).map(({ id }) => id);
}

const openTodos = (count: number) =>
  makeTodos(count).map((todo) => Object.assign(todo, { completed: false }));

describeOnBackends('The todos example', (backend) => {
  it('syncs 10,000 todos from json-server, each equal to its source', async () => {
    const todos = makeTodos(10_000);
    const upstream = await using(startJsonServer(todos));
    const app = await boot(backend, { TODOS_API_URL: upstream.url });

    const done = await sync(app, { pageSize: 500 });
    expect(done).toMatchObject({
      state: 'succeeded',
      result: { synced: 10_000 },
      progress: { synced: 10_000, total: 10_000 },
    });
    const stored = [];
    for (let skip = 0; skip < todos.length; skip += 100) {
      stored.push(
        ...(
          await request(app.server).get('/v1/todos').query({ skip, take: 100 })
        ).body.data,
      );
    }
    expect(stored).toEqual(todos);
  });

  it('resumes a sync from its last page', async () => {
    const pages: string[] = [];
    const upstream = await using(
      startJsonServer(makeTodos(30), ({ url }, response) => {
        pages.push(/_page=(\d+)/.exec(url!)![1]);
        if (pages.length === 2) response.writeHead(403).end();
      }),
    );
    const app = await boot(backend, { TODOS_API_URL: upstream.url });
    const failed = await sync(app, { pageSize: 10 });
    expect(failed).toMatchObject({
      state: 'failed',
      attempts: 1,
      error: { name: 'HttpForbiddenError' },
    });

    expect(
      (await app.queue.waitFor(await app.queue.retry(failed))).result,
    ).toEqual({ synced: 30 });
    expect(pages.slice(0, 4)).toEqual(['1', '2', '2', '3']);
  });

  it('leaves the upstream at the last of quick changes, through a failure and a sync', async () => {
    const hold = gate();
    let patches = 0;
    const upstream = await using(
      startJsonServer(makeTodos(3), async ({ method }, response) => {
        if (method !== 'PATCH') return;
        await hold.opened;
        if (++patches === 1) response.writeHead(503).end();
      }),
    );
    const app = await boot(backend, { TODOS_API_URL: upstream.url });
    await sync(app);
    for (const completed of [true, false, true, false, true])
      await patch(app, 2, completed).expect(200);
    await sync(app); // the upstream still says false
    hold.open();

    await Promise.all(
      (await app.tasks.enqueued(PushTodoTask)).map((task) =>
        app.queue.waitFor(task),
      ),
    );
    expect(upstream.todo(2).completed).toBe(true);
    expect((await request(app.server).get('/v1/todos/2')).body.completed).toBe(
      true,
    );
  });

  it("keeps one todo's pushes in order, in a batch or not, while others pass", async () => {
    const hold = gate();
    const pushes: unknown[] = [];
    const upstream = await using(
      startJsonServer(openTodos(2), async ({ method, url }) => {
        if (method === 'PATCH' && pushes.push(url) === 1) await hold.opened;
      }),
    );
    const app = await boot(backend, { TODOS_API_URL: upstream.url });
    await sync(app);
    await patch(app, 1, false).expect(200);
    await eventually(() => expect(pushes).toEqual(['/todos/1']));

    const { body: batch } = await complete(app, [1, 2]).expect(202);
    await eventually(async () =>
      expect(await app.tasks.enqueued(PushCompletedTodoTask)).toEqual(
        expect.arrayContaining([
          expect.objectContaining({ payload: { id: 1 }, state: 'queued' }),
          expect.objectContaining({ payload: { id: 2 }, state: 'succeeded' }),
        ]),
      ),
    );
    expect(pushes).toEqual(['/todos/1', '/todos/2']);

    hold.open();
    expect((await app.queue.waitFor(batch.id)).state).toBe('succeeded');
    expect(pushes).toEqual(['/todos/1', '/todos/2', '/todos/1']);
    expect(upstream.todo(1).completed).toBe(true);
  });

  it('runs the pushes that an earlier release stored in todos-push, one at a time', async () => {
    const upstream = await using(startJsonServer(openTodos(2)));
    const stores = await using(createStores(backend));
    const env = { ...stores.env, TODOS_API_URL: upstream.url };
    const start = (ROLE: string) =>
      using(createTestApp({ imports: [AppModule], env: { ...env, ROLE } }));

    const api = await start('api');
    await api.tasks.run(SyncTodosTask, {});
    const queue = api.get<Queue>(getQueueToken('todos-push'));
    await queue.setGlobalConcurrency(1);
    const stored = [];
    for (const id of [1, 1, 2]) {
      await api
        .get(ScopeRunner)
        .run(TodoRepository, (todos) => todos.setCompleted(id, true));
      const change = { id, completed: true, changedAt: new Date() };
      const jobId = randomUUID();
      const payload = encode(change, 'payload', Infinity);
      const data = { v: 1, payload, caller: '{"roles":[]}' };
      await queue.add('todos.push', data, { jobId, priority: 50 });
      stored.push(jobId);
    }

    await start('worker');
    for (const id of stored)
      expect((await api.queue.waitFor(id)).state).toBe('succeeded');
    expect(upstream.todo(1).completed).toBe(true);
    expect(upstream.todo(2).completed).toBe(true);
    expect(await queue.getGlobalConcurrency()).toBe(1);
  });

  it('completes many todos as a batch, whose retry pushes only what failed', async () => {
    let refused = '/todos/2';
    const pushes: unknown[] = [];
    const upstream = await using(
      startJsonServer(openTodos(4), ({ method, url }, response) => {
        if (method === 'PATCH') pushes.push(url);
        if (url === refused) response.writeHead(403).end();
      }),
    );
    const app = await boot(backend, { TODOS_API_URL: upstream.url });
    await sync(app);

    const { body, headers } = await complete(app, [3, 1, 2, 3]).expect(202);
    expect(headers.location).toBe(`/v1/tasks/${body.id}`);
    expect(body.progress).toMatchObject({ total: 3, succeeded: 0 });
    expect(await completedIds(app)).toEqual([1, 2, 3]);
    expect(await app.queue.waitFor(body.id)).toMatchObject({
      state: 'failed',
      progress: { total: 3, succeeded: 2, failed: 1, cancelled: 0 },
    });

    refused = '';
    await request(app.server).post(`${headers.location}/retry`).expect(202);
    expect((await app.queue.waitFor(body.id)).state).toBe('succeeded');
    expect(pushes.slice(3)).toEqual(['/todos/2']);
    expect([1, 2, 3, 4].filter((id) => upstream.todo(id).completed)).toEqual([
      1, 2, 3,
    ]);
    const announced = await app.tasks.enqueued(AnnounceTodoTask);
    expect(
      announced
        .map(({ payload }) => `${payload.id} ${payload.completed}`)
        .sort(),
    ).toEqual(['1 true', '2 true', '3 true']);
  });

  it('makes one batch of requests with the same Idempotency-Key, and keeps later changes', async () => {
    const app = await boot(backend, { ROLE: 'api' });
    app
      .mockClient(TodosClient)
      .on('GET /todos', { body: openTodos(3) }, { body: [] });
    await app.tasks.run(SyncTodosTask, {});
    const send = (ids: number[]) =>
      complete(app, ids).set('Idempotency-Key', 'k');

    const [first, twin] = await Promise.all([
      send([1, 2]).expect(202),
      send([2, 1]).expect(202),
    ]);
    await patch(app, 1, false).expect(200);
    const late = await send([1, 2])
      .expect(202)
      .expect('Idempotent-Replayed', 'true');
    await send([1, 3]).expect(409);

    expect([twin.body.id, late.body.id]).toEqual([
      first.body.id,
      first.body.id,
    ]);
    expect(await completedIds(app)).toEqual([2]);
    expect(await app.tasks.enqueued(PushCompletedTodoTask)).toHaveLength(2);
    expect(await app.tasks.enqueued(AnnounceTodoTask)).toHaveLength(3);
    await app.tasks.firedAndForgotten();
    const { body: trail } = await request(app.server).get('/v1/audit');
    expect(
      trail.data.filter(
        ({ action }: AuditEntry) => action === 'todos.complete',
      ),
    ).toMatchObject([{ target: first.body.id }]);
  });

  it('takes back the ticks and the batch when the announcements cannot be stored', async () => {
    const app = await boot(backend, { ROLE: 'api' });
    app
      .mockClient(TodosClient)
      .on('GET /todos', { body: openTodos(2) }, { body: [] });
    await app.tasks.run(SyncTodosTask, {});
    app.queue.enqueueMany = () => Promise.reject(new Error('No room'));

    await complete(app, [1, 2]).expect(500);
    expect(await completedIds(app)).toEqual([]);
    expect(await app.tasks.enqueued(PushCompletedTodoTask)).toEqual([]);
  });

  it('signs its webhook, with the same id on every attempt', async () => {
    const key = randomBytes(24);
    const deliveries: {
      url?: string;
      headers: IncomingHttpHeaders;
      body: string;
    }[] = [];
    const receiver = await using(
      listen((incoming, response) => {
        void text(incoming).then((body) => {
          response
            .writeHead(
              deliveries.push({
                url: incoming.url,
                headers: incoming.headers,
                body,
              }) === 1
                ? 500
                : 204,
            )
            .end();
        });
      }),
    );
    const upstream = await using(startJsonServer(makeTodos(1)));
    const app = await boot(backend, {
      TODOS_API_URL: upstream.url,
      TODOS_API_TOKEN: 'for-the-upstream-only',
      WEBHOOK_URL: `${receiver.url}/hooks?source=todos`,
      WEBHOOK_SECRET: `whsec_${key.toString('base64')}`,
    });
    await sync(app);
    await patch(app, 1, false).expect(200);
    await eventually(() => expect(deliveries).toHaveLength(2));

    for (const { url, headers, body } of deliveries) {
      const signed = [
        deliveries[0].headers['webhook-id'],
        headers['webhook-timestamp'],
        body,
      ].join('.');
      expect(headers['webhook-signature']).toBe(
        `v1,${createHmac('sha256', key).update(signed).digest('base64')}`,
      );
      expect(JSON.parse(body)).toMatchObject({
        type: 'todo.changed',
        data: { id: 1, completed: false },
      });
      expect([url, headers.authorization]).toEqual([
        '/hooks?source=todos',
        undefined,
      ]);
    }
  });

  it('syncs on the schedule in TODOS_SYNC_CRON', async () => {
    const upstream = await using(startJsonServer(makeTodos(2)));
    const app = await boot(backend, {
      TODOS_API_URL: upstream.url,
      TODOS_SYNC_CRON: '* * * * * *',
    });
    await eventually(() => request(app.server).get('/v1/todos/2').expect(200));
  });
});

describe('The todos example', () => {
  it('syncs from its demo upstream when none is set', async () => {
    const app = await boot('PostgreSQL', {});
    expect(await sync(app)).toMatchObject({
      state: 'succeeded',
      attempts: 1,
      result: { synced: 400 },
    });
  });

  describe('with no worker', () => {
    let app: TestApp;
    beforeAll(async () => {
      app = await createTestApp({ imports: [AppModule], env: { ROLE: 'api' } });
      const body = [
        ...makeTodos(3),
        { id: 3, userId: 1, title: 'a\0b', completed: false, extra: 1 },
      ];
      app
        .mockClient(TodosClient)
        .on(
          'GET /todos',
          { status: 503 },
          { body, headers: { 'X-Total-Count': '4' } },
        );
      await app.tasks.run(SyncTodosTask, {});
    });
    afterAll(() => app.close());

    it('runs one attempt against scripted replies', async () => {
      const upstream = app
        .mockClient(TodosClient)
        .on('GET /todos', { body: makeTodos(1) }, { body: [] });
      const trial = await app.tasks.run(
        SyncTodosTask,
        { pageSize: 1 },
        { checkpoint: { next: 5, synced: 4 } },
      );
      expect(trial).toMatchObject({
        result: { synced: 5 },
        chunks: [{ ids: [1] }],
        checkpoint: { next: 6 },
      });
      expect(upstream.requests[0].query).toEqual({ _limit: '1', _page: '5' });
    });

    it('pages its list, and lets a client revalidate it', async () => {
      const list = () => request(app.server).get('/v1/todos?skip=2&take=5');
      const { body, headers } = await list()
        .expect(200)
        .expect('Cache-Control', 'private, no-cache');
      expect(body).toEqual({
        data: [{ id: 3, userId: 1, title: 'a\uFFFDb', completed: false }],
        metadata: { skip: 2, take: 5, total: 3 },
      });
      await list().set('If-None-Match', headers.etag).expect(304);
    });

    it.each([
      ['/v1/todos?take=101', 400],
      ['/v1/todos?skip=-1', 400],
      ['/v1/todos/one', 400],
      ['/v1/todos/99999999999', 400],
      ['/v1/todos/99', 404],
    ])('answers %s with %i', async (path, status) => {
      await request(app.server)
        .get(path)
        .expect(status)
        .expect('Content-Type', /problem\+json/);
    });

    it('enqueues nothing for a change that is refused', async () => {
      await patch(app, 99, true).expect(404);
      await patch(app, 1, 'yes').expect(400);
      expect(await app.tasks.enqueued(PushTodoTask)).toEqual([]);
    });

    it.each([
      ['no ids', undefined, 400],
      ['an empty list', [], 400],
      ['an id in place of a list', 2, 400],
      ['text', ['2'], 400],
      ['a list in the list', [[2]], 400],
      ['an id out of range', [2, 2 ** 31], 400],
      ['too many ids', Array.from({ length: 1001 }, () => 2), 400],
      ['an unknown id', [2, 0], 404],
    ])('completes nothing, given %s', async (_, ids, status) => {
      await complete(app, ids).expect(status);
      expect(await completedIds(app)).not.toContain(2);
      expect(await app.tasks.enqueued(PushCompletedTodoTask)).toEqual([]);
    });

    it('describes the batch route in OpenAPI', async () => {
      const { body } = await request(app.server).get('/openapi.json');
      expect(body.paths['/v1/todos/complete'].post).toMatchObject({
        parameters: [{ name: 'Idempotency-Key' }],
        responses: { 202: { headers: { Location: {} } }, 404: {}, 409: {} },
      });
      expect(body.components.schemas.CompleteTodosDto).toMatchObject({
        required: ['ids'],
        properties: { ids: { items: { type: 'integer' }, maxItems: 1000 } },
      });
    });

    it('honours Idempotency-Key, and audits the first request only', async () => {
      const start = (pageSize: number) =>
        request(app.server)
          .post('/v1/todos/sync')
          .set({ 'Idempotency-Key': 'k', 'X-Request-Id': 'r-7' })
          .send({ pageSize });
      const { body: first } = await start(5).expect(202);
      const { body: repeat } = await start(5)
        .expect(202)
        .expect('Idempotent-Replayed', 'true');
      expect(repeat.id).toBe(first.id);
      await start(6).expect(409);
      await start(0).expect(400);
      expect(await app.tasks.enqueued(SyncTodosTask)).toMatchObject([
        { payload: { pageSize: 5 } },
      ]);

      await app.tasks.firedAndForgotten();
      const { body: trail } = await request(app.server)
        .get('/v1/audit')
        .expect(200);
      expect(trail.data).toMatchObject([
        {
          action: 'todos.sync',
          target: first.id,
          subject: 'local',
          correlationId: 'r-7',
        },
      ]);
    });

    it('prunes old audit entries only', async () => {
      const { db } = app.get(Database);
      const entry = {
        action: 'pruning',
        target: '',
        subject: null,
        correlationId: null,
      };
      const now = new Date();
      await db
        .insertInto('audit_entries')
        .values([
          { ...entry, at: new Date(0) },
          { ...entry, at: now },
        ])
        .execute();
      await app.get(AuditTrail).prune();
      expect(
        await db
          .selectFrom('audit_entries')
          .select('at')
          .where('action', '=', 'pruning')
          .execute(),
      ).toEqual([{ at: now }]);
    });
  });
});
