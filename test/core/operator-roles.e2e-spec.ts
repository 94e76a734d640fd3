import { APP_GUARD } from '@nestjs/core';
import type { ExecutionContext } from '@nestjs/common';
import type { Request } from 'express';
import request from 'supertest';
import { AuthStrategy, type Identity } from '../../src/auth/index.js';
import {
  BackgroundTaskModule,
  Task,
  type TaskContext,
} from '../../src/background-task/index.js';
import { ConfigModule, Settings } from '../../src/config/index.js';
import { parseSettings } from '../../src/config/parse-settings.js';
import { CoreModule } from '../../src/core.module.js';
import { DatabaseModule } from '../../src/database/index.js';
import { CurrentCaller, ScopeRunner } from '../../src/scope/index.js';
import {
  createTestApp,
  eventually,
  type TestApp,
} from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { openStream } from '../support/event-stream.js';
import { captureLogs } from '../support/logs.js';

const CALLERS: Record<string, Identity> = {
  ann: { subject: 'ann', roles: ['user'], tenant: 'acme' },
  boss: { subject: 'boss', roles: ['admin'], tenant: 'acme' },
  rival: { subject: 'rival', roles: ['admin'], tenant: 'globex' },
  olga: { subject: 'olga', roles: ['ops'] },
  vic: { subject: 'vic', roles: ['ops:read'] },
};
const ROLES = { OPERATOR_ROLE: 'ops', VIEWER_ROLE: 'ops:read' };

@AuthStrategy()
class HeaderLogin {
  identify(incoming: Request): Identity | undefined {
    return CALLERS[incoming.get('X-Caller') ?? ''];
  }
}

@Task({ name: 'issue' })
class IssueTask {
  async run(_: undefined, task: TaskContext) {
    await task.progress({ url: 'https://files.example/a?sig=hunter2' });
    await task.emit({ password: 'hunter2' });
    return { id: 7, accessToken: 'hunter2' };
  }
}

@Task({ name: 'sleepy' })
class SleepyTask {
  async run(_: undefined, task: TaskContext) {
    await task.progress({ token: 'hunter2' });
    await task.sleep('long', 3_600_000);
  }
}

const enqueueAs = (
  app: TestApp,
  name: string,
  delayMs = 3_600_000,
  type: typeof IssueTask | typeof SleepyTask = IssueTask,
) =>
  app
    .get(ScopeRunner)
    .run(CurrentCaller, () => app.queue.enqueue(type, undefined, { delayMs }), {
      caller: { ...CALLERS[name], correlationId: name },
    });

const as = (app: TestApp, name: string) =>
  request.agent(app.url).set('X-Caller', name);

describe('with OPERATOR_ROLE and VIEWER_ROLE', () => {
  let app: TestApp;
  beforeAll(async () => {
    app = await createCoreApp({
      providers: [HeaderLogin, IssueTask, SleepyTask],
      env: { ...ROLES, API_KEYS: 'o:OPS:key-o,v:ops:read:key-v,a:admin:key-a' },
    });
  });
  afterAll(() => app.close());

  it("operators and viewers read everything, and a tenant's admin nothing", async () => {
    const { id } = await app.queue.waitFor(await enqueueAs(app, 'ann', 0));
    const refusals = {
      '/admin': 403,
      '/admin/console/lib/lit-html/lit-html.js': 403,
      '/admin/queues': 403,
      '/admin/queues/api/queues': 403,
      '/metrics': 403,
      '/v1/console/caller': 403,
      '/v1/console/overview': 403,
      '/v1/http-calls': 403,
      '/v1/queues': 403,
      '/v1/schedules': 403,
      '/v1/tasks': 403,
      '/v1/tasks/failures': 403,
      [`/v1/tasks/${id}/details`]: 403,
      [`/v1/tasks/${id}`]: 404,
      [`/v1/tasks/${id}/events`]: 404,
    };
    for (const [path, refusal] of Object.entries(refusals)) {
      const statuses = [];
      for (const name of ['olga', 'vic', 'boss', 'nobody'])
        statuses.push((await as(app, name).get(path)).status);
      expect([path, ...statuses]).toEqual([path, 200, 200, refusal, 401]);
    }
  });

  it('a viewer is refused by every documented route that changes something', async () => {
    const { id } = await enqueueAs(app, 'ann');
    const { paths } = (await request(app.url).get('/openapi.json')).body;
    const routes = Object.keys(paths).flatMap((path) =>
      (['post', 'put', 'patch', 'delete'] as const)
        .filter((method) => method in paths[path])
        .map((method) => ({ method, path })),
    );
    expect(routes.length).toBeGreaterThanOrEqual(10);
    for (const { method, path } of routes) {
      const url = path.replace('{id}', id).replace('{name}', 'tasks');
      const { status, body } = await as(app, 'vic')[method](url).send({});
      expect([path, status, body.detail]).toEqual([
        path,
        403,
        'This needs the role "ops".',
      ]);
    }
    await as(app, 'boss').post('/v1/queues/tasks/pause').expect(403);
    await as(app, 'boss').post(`/v1/tasks/${id}/cancel`).expect(404);
    await as(app, 'olga').post(`/v1/tasks/${id}/cancel`).expect(202);
    await as(app, 'olga').delete(`/v1/tasks/${id}`).expect(204);
  });

  it('a viewer cancels and retries a task of their own', async () => {
    const { id } = await enqueueAs(app, 'vic');
    await as(app, 'vic').post(`/v1/tasks/${id}/cancel`).expect(202);
    await as(app, 'vic').post(`/v1/tasks/${id}/retry`).expect(202);
  });

  it("the reply to an operator's action has no secret of another caller's task", async () => {
    const { id } = await enqueueAs(app, 'ann', 0, SleepyTask);
    await eventually(async () =>
      expect((await app.queue.get(id))?.progress).toEqual({ token: 'hunter2' }),
    );
    const { body } = await as(app, 'olga')
      .post(`/v1/tasks/${id}/cancel`)
      .expect(202);
    expect(body.progress).toEqual({ token: '[Redacted]' });
  });

  it('API keys can have either role', async () => {
    const withKey = (key: string) =>
      request(app.url).get('/v1/console/caller').set('X-API-Key', key);
    await withKey('key-o').expect(200, { subject: 'o', mayAct: true });
    await withKey('key-v').expect(200, { subject: 'v', mayAct: false });
    await withKey('key-a').expect(403, /role \\"ops\\" or \\"ops:read\\"/);
  });

  it.each([
    ['ann', 'ann', 'hunter2'],
    ['olga', 'olga', 'hunter2'],
    ['ann', 'olga', '[Redacted]'],
    ['ann', 'vic', '[Redacted]'],
  ])(
    'a secret in a task of %s is shown to %s as %s',
    async (owner, reader, secret) => {
      const { id } = await enqueueAs(app, owner);
      const stream = await openStream(`${app.url}/v1/tasks/${id}/events`, {
        'X-Caller': reader,
      });
      await app.queue.runNow(id);
      const events = await stream.ended;
      const shown = {
        result: { id: 7, accessToken: secret },
        progress: { url: `https://files.example/a?sig=${secret}` },
      };
      expect(stream.chunks()).toEqual([{ password: secret }]);
      expect(events.at(-1)?.data).toMatchObject(shown);
      expect(stream.text().includes('hunter2')).toBe(secret === 'hunter2');
      expect((await as(app, reader).get(`/v1/tasks/${id}`)).body).toMatchObject(
        shown,
      );
    },
  );
});

describe('the roles', () => {
  const closing = closeAfterEach();

  it("warn once when a tenant's admin reaches beyond the tenant", async () => {
    const logs = captureLogs();
    const app = await closing(
      createCoreApp({
        providers: [HeaderLogin, IssueTask],
        override: logs.override,
      }),
    );
    const { id } = await enqueueAs(app, 'ann');
    await as(app, 'boss').get(`/v1/tasks/${id}`).expect(200);
    await as(app, 'ann').get('/v1/tasks').expect(403);
    expect(logs.matching('OPERATOR_ROLE')).toEqual([]);

    await as(app, 'rival').get(`/v1/tasks/${id}`).expect(200);
    await as(app, 'boss').get('/v1/tasks').expect(200);
    expect(logs.matching('OPERATOR_ROLE')).toEqual([
      expect.stringMatching(/^warn .*"rival".*"globex".*"admin"/),
    ]);
  });

  it('make the local admin an operator', async () => {
    const app = await closing(createCoreApp({ env: ROLES }));
    await request(app.url)
      .get('/v1/console/caller')
      .expect(200, { subject: 'local', mayAct: true });
  });

  it("are options of BackgroundTaskModule, under an application's own guard", async () => {
    const guard = {
      provide: APP_GUARD,
      inject: [CurrentCaller],
      useFactory: (caller: CurrentCaller) => ({
        canActivate(context: ExecutionContext) {
          const incoming = context.switchToHttp().getRequest<Request>();
          caller.authenticate(CALLERS[incoming.get('X-Caller')!]);
          return true;
        },
      }),
    };
    const app = await closing(
      createTestApp({
        imports: [
          DatabaseModule.forRoot({}),
          BackgroundTaskModule.forRoot({
            operatorRole: 'ops',
            viewerRole: 'ops:read',
          }),
        ],
        providers: [guard],
      }),
    );
    await as(app, 'boss').get('/v1/queues').expect(403);
    await as(app, 'vic').get('/v1/queues').expect(200);
    await as(app, 'vic').post('/v1/queues/tasks/pause').expect(403);
    await as(app, 'olga').post('/v1/queues/tasks/pause').expect(200);
  });

  it.each([
    [{ OPERATOR_ROLE: ' ' }, 'OPERATOR_ROLE must not be empty'],
    [{ OPERATOR_ROLE: 'user' }, 'OPERATOR_ROLE must not be "user"'],
    [{ VIEWER_ROLE: 'User' }, 'VIEWER_ROLE must not be "user"'],
    [
      { OPERATOR_ROLE: 'ops,sre' },
      'OPERATOR_ROLE must be the name of one role',
    ],
    [{ VIEWER_ROLE: 'admin' }, "VIEWER_ROLE must differ from the operator's"],
    [{ API_KEYS: 'v:viewer:key' }, 'entry 1 must have the role user or admin'],
  ])('may not be set as %j', (env, fault) => {
    expect(() => parseSettings([Settings], env)).toThrow(fault);
  });

  it('are checked as options too', async () => {
    await expect(
      createTestApp({
        imports: [
          DatabaseModule.forRoot({}),
          BackgroundTaskModule.forRoot({ viewerRole: '' }),
        ],
      }),
    ).rejects.toThrow('BackgroundTaskModule: viewerRole must not be empty.');
    await expect(
      createTestApp({
        imports: [
          ConfigModule.forRoot([Settings]),
          CoreModule.forRoot({ tasks: { operatorRole: 'ops' } }),
        ],
      }),
    ).rejects.toThrow('set OPERATOR_ROLE and VIEWER_ROLE instead');
  });
});
