import * as Sentry from '@sentry/node';
import { sql } from 'kysely';
import { ClsModule, ClsService } from 'nestjs-cls';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import {
  createTestDatabase,
  eventually,
  type TestApp,
} from '../../src/testing/index.js';
import {
  Once,
  script,
  type Scripted,
} from '../../test/fixtures/scripted.module.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { execute } from '../../test/support/sql.js';
import { as, createTaskApp, failing } from '../../test/tasks/task-app.js';
import { TaskCls } from './cls.interceptor.js';
import { ReportFailureTask } from './report-failure.task.js';
import { Tenancy } from './tenancy.interceptor.js';

const open = closeAfterEach();

async function start(
  options: Parameters<typeof createTaskApp>[1],
  prepare = async (url: string) => url,
) {
  const database = await createTestDatabase();
  await open({ close: () => database.drop() });
  const env = {
    DATABASE_URL: await prepare(database.url),
    REDIS_URL: undefined,
  };
  return open(createTaskApp({ env }, options));
}

async function resultFor(
  app: TestApp,
  tenant: string | undefined,
  payload: Scripted,
) {
  const task = await as(app, { subject: tenant, tenant }, () =>
    app.queue.enqueue(Once, payload),
  );
  return (await app.queue.waitFor(task)).result;
}

it('reports a task that has failed for good to Sentry', async () => {
  const received: string[] = [];
  const server = createServer((request, response) => {
    void text(request).then((body) => response.end(() => received.push(body)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  await open({ close: () => server.close().closeAllConnections() });
  const { port } = server.address() as AddressInfo;
  Sentry.initWithoutDefaultIntegrations({
    dsn: `http://key@127.0.0.1:${port}/1`,
  });
  await open({ close: () => Sentry.close() });

  const app = await start({ providers: [ReportFailureTask] });
  await resultFor(app, 'acme', failing());
  await eventually(() =>
    expect(received.join()).toContain('"type":"PermanentTaskError"'),
  );
  expect(received.join()).toContain('"tenant":"acme"');
});

it("shows each task only its tenant's rows", async () => {
  // A superuser would pass every policy.
  const app = await start({ providers: [Tenancy] }, async (url) => {
    const own = new URL(url);
    own.username = own.password = `app_${randomBytes(8).toString('hex')}`;
    await execute(
      url,
      `create role ${own.username} login password '${own.password}'`,
    );
    await execute(
      url,
      `alter database ${own.pathname.slice(1)} owner to ${own.username}`,
    );
    await execute(
      own.href,
      `create table notes (tenant text, text text);
       insert into notes values ('acme', 'a'), ('globex', 'g');
       alter table notes enable row level security, force row level security;
       create policy own on notes using (tenant = current_setting('app.tenant', true))`,
    );
    return own.href;
  });
  const read = script(
    async ({ unitOfWork }) =>
      (await sql`select text from notes`.execute(unitOfWork.db)).rows,
  );
  expect(
    await Promise.all(
      ['acme', 'globex', undefined].map((tenant) =>
        resultFor(app, tenant, read),
      ),
    ),
  ).toEqual([[{ text: 'a' }], [{ text: 'g' }], []]);
});

it('gives each task a context of nestjs-cls', async () => {
  const app = await start({
    imports: [ClsModule.forRoot({ global: true })],
    providers: [TaskCls],
  });
  const cls = app.get<ClsService>(ClsService);
  const read = script(() => [cls.getId(), cls.get('tenant')]);
  expect(
    await Promise.all(
      ['acme', 'globex'].map((tenant) => resultFor(app, tenant, read)),
    ),
  ).toEqual([
    ['request-of-acme', 'acme'],
    ['request-of-globex', 'globex'],
  ]);
});
