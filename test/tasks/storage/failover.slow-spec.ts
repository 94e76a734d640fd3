import { sql } from 'kysely';
import { rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import request from 'supertest';
import { Database } from '../../../src/database/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import { Ordered, WaitingModule } from '../../fixtures/waiting.module.js';
import {
  createStores,
  describeOnBackends,
  describeOnRedis,
} from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { createCoreApp } from '../../support/core.js';
import { gate, times } from '../../support/gate.js';
import { startRedis } from '../../support/redis.js';
import { OwnServer, startReplicated } from '../../support/replica.js';
import { execute } from '../../support/sql.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { createTaskApp, endsOf, inTransaction, marks } from '../task-app.js';

const using = closeAfterEach();
const ready = (app: TestApp) => request(app.server).get('/health/ready');
const order = (app: TestApp) =>
  inTransaction(app, async (db) => {
    await db.insertInto('marks').values({ text: 'order' }).execute();
    return app.queue.enqueue(Ordered, script(undefined, 'key'));
  });

describeOnBackends('A switchover to a streaming replica', (backend) => {
  it('is an outage until the address moves, and then every connection follows', async () => {
    const { env } = await using(createStores(backend));
    const servers = await using(startReplicated());
    const address = await using(startProxy(servers.primary.url));
    const app = await using(
      createTaskApp(
        { env: { ...env, DATABASE_URL: address.url } },
        { imports: [WaitingModule] },
      ),
    );
    const end = gate();
    let runs = 0;
    const running = await app.queue.enqueue(
      Ordered,
      script(() => (runs++, end.opened), 'key'),
    );
    const watched = app.queue.waitFor(running);
    await eventually(() => expect(runs).toBe(1));

    await servers.switchOver();
    end.open();
    // Reads keep a full pool of connections to the old primary in use.
    const { db } = app.get(Database);
    const onReplica = () =>
      Promise.all(
        times(10, async () => {
          const query = sql<{ is: boolean }>`select pg_is_in_recovery() as is`;
          return (await query.execute(db)).rows[0].is;
        }),
      );
    expect(await eventually(onReplica)).toContain(true);
    for (const write of [
      () => order(app),
      () => app.queue.enqueue(Ordered, script(undefined, 'other')),
      () => db.insertInto('marks').values({ text: 'lone' }).execute(),
      () => sql`insert into marks values ('read only')`.execute(db),
      ...['isolation level serializable', 'read write'].map(
        (mode) => () =>
          inTransaction(app, (own) =>
            sql.raw(`set transaction ${mode}`).execute(own),
          ),
      ),
    ])
      await expect(write()).rejects.toMatchObject({ status: 503 });
    expect((await ready(app).expect(503)).body.error).toHaveProperty(
      'database',
    );

    address.steerTo(servers.replica.url);
    await eventually(async () => expect(await onReplica()).not.toContain(true));
    await eventually(async () =>
      expect(
        await execute(
          servers.primary.url,
          `select from pg_stat_activity where backend_type = 'client backend' and query ilike 'listen%'`,
        ),
      ).toEqual([]),
    );
    const next = await eventually(() => order(app));
    expect(await endsOf(app, [next])).toEqual(['succeeded']);
    expect([(await watched).state, runs]).toEqual(['succeeded', 1]);
    expect(await marks(app)).toEqual(['order']);
    await eventually(() => ready(app).expect(200));
  });
});

describe('PostgreSQL', () => {
  it('records the tasks that ended while it was read-only, and runs none again', async () => {
    const server = await using(OwnServer.create());
    await server.start();
    const app = await using(
      createTaskApp({
        env: { DATABASE_URL: server.url, REDIS_URL: undefined },
      }),
    );
    const setReadOnly = async (value: string) => {
      await execute(
        server.url,
        `alter system set default_transaction_read_only = ${value}`,
      );
      await execute(server.url, 'select pg_reload_conf()');
    };
    const end = gate();
    let runs = 0;
    const tasks = await app.queue.enqueueMany(
      Once,
      times(4, () => script(() => (runs++, end.opened))),
    );
    await eventually(() => expect(runs).toBe(4));

    await setReadOnly('on');
    await eventually(() => ready(app).expect(503));
    end.open();
    await eventually(async () =>
      expect((await ready(app)).body.error.consumer).toMatchObject({
        stuckQueues: ['tasks'],
      }),
    );
    await setReadOnly('off');
    expect([await endsOf(app, tasks), runs]).toEqual([
      times(4, () => 'succeeded'),
      4,
    ]);
    await eventually(() => ready(app).expect(200));
  });

  it('is not ready while it answers but fails every claim', async () => {
    const stores = await using(createStores('PostgreSQL'));
    const app = await using(createTaskApp(stores));
    const rename = (from: string, to: string) =>
      execute(
        stores.env.DATABASE_URL,
        `alter table bullmq.${from} rename to ${to}`,
      );
    await rename('rate_limit', 'gone');
    await eventually(async () =>
      expect(Object.keys((await ready(app)).body.error)).toEqual(['consumer']),
    );
    await rename('gone', 'rate_limit');
    await eventually(() => ready(app).expect(200));
  });

  it('is not taken for read-only because a transaction asked to be', async () => {
    const app = await using(
      createTaskApp(await using(createStores('PostgreSQL'))),
    );
    const writing = inTransaction(app, async (db) => {
      await sql`set transaction read only`.execute(db);
      await db.insertInto('marks').values({ text: 'no' }).execute();
    });
    await expect(writing).rejects.toMatchObject({ code: '25006' });
  });

  it.each([
    'postgres://app:secret@one:5432,two:5432/app?target_session_attrs=read-write',
    'postgresql://one,two/app',
    'postgres:///app?host=one,two',
  ])('is refused by name at %s', async (DATABASE_URL) => {
    await expect(createCoreApp({ env: { DATABASE_URL } })).rejects.toThrow(
      'DATABASE_URL names several hosts',
    );
  });

  it('names the fixes for a certificate that sslmode=require refuses, and both work', async () => {
    const server = await using(OwnServer.create());
    server.run(
      'openssl',
      ...'req -x509 -nodes -newkey rsa:2048 -subj /CN=localhost -addext subjectAltName=DNS:localhost'.split(
        ' ',
      ),
      ...'-keyout data/server.key -out data/server.crt'.split(' '),
    );
    await server.start('ssl=on');
    const start = (query: string) =>
      createCoreApp({
        env: {
          DATABASE_URL: `${server.url.replace('127.0.0.1', 'localhost')}?${query}`,
        },
      });
    await expect(start('sslmode=require')).rejects.toThrow(
      /self-signed certificate.*sslrootcert=.*sslmode=no-verify/,
    );
    await using(
      start(`sslmode=require&sslrootcert=${server.home}/data/server.crt`),
    );
    await using(start('sslmode=no-verify'));
  });
});

describeOnRedis('A Sentinel', () => {
  it('is refused by name', async () => {
    const { env } = await using(createStores('PostgreSQL'));
    const file = join(tmpdir(), `sentinel-${process.pid}.conf`);
    await writeFile(file, '');
    await using({ close: () => rm(file) });
    const sentinel = await startRedis(file, '--sentinel');
    await using({ close: () => sentinel.stop() });
    for (const REDIS_URL of [sentinel.url, `${sentinel.url}/1`])
      await expect(
        createCoreApp({ env: { ...env, REDIS_URL } }),
      ).rejects.toThrow('it is a Sentinel');
  });
});
