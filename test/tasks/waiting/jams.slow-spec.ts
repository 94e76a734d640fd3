import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { TaskSchedules } from '../../../src/background-task/index.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { Rescuer } from '../../../src/background-task/upkeep/rescuer.service.js';
import { TaskDatabase } from '../../../src/background-task/storage/task-database.js';
import { Transaction } from '../../../src/database/index.js';
import { Once, script, scriptedTask } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Patient,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { openSession } from '../../support/sql.js';
import {
  blocking,
  createTaskApp,
  dispatched,
  endsOf,
  HOUR,
  statesOf,
  tune,
} from '../task-app.js';

const using = closeAfterEach();
const imports = [WaitingModule];

/** A link to PostgreSQL that goes silent halfway through the first statement with this text, and closes nothing. */
async function linkThatStalls(url: string, text: string) {
  const sockets: Socket[] = [];
  const stalled = gate();
  let isSilent = false;
  const server = createServer((near) => {
    const far = connect(Number(new URL(url).port), '127.0.0.1');
    for (const socket of [near, far])
      sockets.push(socket.on('error', () => {}));
    far.on('data', (data) => isSilent || near.write(data));
    near.on('data', (data) => {
      if (isSilent) return;
      isSilent = data.includes(text);
      far.write(isSilent ? data.subarray(0, -20) : data);
      if (isSilent) stalled.open();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    url: Object.assign(new URL(url), { port }).href,
    stalled: stalled.opened,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

describeOnBackends('Held tasks go on', (backend) => {
  it('when the holder of the lock is cut off in the middle of a statement', async () => {
    const stores = await using(createStores(backend));
    const link = await linkThatStalls(
      stores.env.DATABASE_URL,
      "set stage = 'released'",
    );
    const stuck = await using(
      createTaskApp(stores, {
        imports,
        env: { DATABASE_URL: link.url, ROLE: 'api' },
      }),
    );
    await using(link);
    const first = await stuck.queue.enqueue(Ordered, script(undefined, 'a'));
    await link.stalled;

    const logs = captureLogs();
    const other = await using(
      createTaskApp(stores, { imports, override: logs.override }),
    );
    const second = await other.queue.enqueue(Ordered, script(undefined, 'b'));
    expect(await endsOf(other, [first, second])).toEqual([
      'succeeded',
      'succeeded',
    ]);
    expect(logs.matching('Ended the database session')).toHaveLength(1);
  });

  it('around rows of every kind that an open transaction has locked, and those follow afterwards', async () => {
    const stores = await using(createStores(backend));
    const logs = captureLogs();
    const app = await using(
      createTaskApp(stores, { imports, override: logs.override }),
    );
    const { queue } = app;
    const schedules = app.get(TaskSchedules);
    const later = { delayMs: HOUR };
    const make = async (key: string) => {
      const [running, member] = [blocking(key), blocking()];
      const keyed = await queue.enqueueMany(Ordered, [
        running.payload,
        script(undefined, key),
      ]);
      const batch = await queue.enqueueBatch(Once, [member.payload]);
      const predecessor = await queue.enqueue(Once, script(), later);
      const continuation = await queue.enqueue(Once, script(), {
        after: predecessor.id,
      });
      const debounced = await queue.enqueue(Patient, script(undefined, key));
      const old = await queue.cancel(
        await queue.enqueue(Patient, script(undefined, `old ${key}`)),
      );
      const ticked = gate();
      await schedules.upsert(key, Once, {
        cron: '0 0 1 1 *',
        payload: script(() => ticked.open()),
      });
      await Promise.all([running.started, member.started, dispatched(app)]);
      const go = async () => {
        running.finish();
        member.finish();
        for (const task of [predecessor, debounced]) await queue.runNow(task);
      };
      return {
        go,
        ticked,
        old,
        tasks: [keyed[1], batch, continuation, debounced],
        head: keyed[0],
      };
    };
    const [locked, free] = [await make('locked'), await make('free')];
    const session = await using(openSession(stores.env.DATABASE_URL));
    const ids = [...locked.tasks, locked.old, locked.head]
      .map(({ id }) => `'${id}'`)
      .join();
    await session.query(
      `update task_schedules set "nextAt" = (extract(epoch from now()) * 1000)::bigint + 1500`,
    );
    await session.query(
      `begin; select from task_holds where id in (${ids}) for update; select from task_schedules where key = 'locked' for update`,
    );

    await locked.go();
    await free.go();
    expect(await endsOf(app, free.tasks)).toEqual(times(4, () => 'succeeded'));
    await free.ticked.opened;
    const retention = tune(app, { keepFailedMs: 1 });
    await app.get(Retention).sweep();
    retention.close();
    expect(await statesOf(app, [free.old, locked.old])).toEqual([
      undefined,
      'cancelled',
    ]);
    expect(await statesOf(app, locked.tasks)).not.toContain('succeeded');

    await session.query('commit');
    app.get(Rescuer).wake();
    expect(await endsOf(app, locked.tasks)).toEqual(
      times(4, () => 'succeeded'),
    );
    await locked.ticked.opened;
    expect(logs.matching('Cannot ')).toEqual([]);
  });

  it('when many large tasks are released at once, whose payloads are read a few megabytes at a time', async () => {
    const Wide = scriptedTask({
      name: 'wide',
      concurrency: { key: () => 'all', max: 250 },
    });
    const stores = await using(createStores(backend));
    const app = await using(createTaskApp(stores, { providers: [Wide] }));
    const database = app.get(TaskDatabase);
    const query = database.query.bind(database);
    const largest = { underLock: 0, outside: 0 };
    database.query = async (text, ...rest) => {
      const rows = await query<never>(text, ...rest);
      const size = text.includes('task_holds')
        ? JSON.stringify(rows).length
        : 0;
      const where = Transaction.current() ? 'underLock' : 'outside';
      largest[where] = Math.max(largest[where], size);
      return rows;
    };
    const payload = script(undefined, 'x'.repeat(200_000));
    const batch = await app.queue.enqueueBatch(Wide, Array(120).fill(payload));
    expect(await endsOf(app, [batch])).toEqual(['succeeded']);
    expect(largest.underLock).toBeLessThan(200_000);
    expect(largest.outside).toBeGreaterThan(200_000);
    expect(largest.outside).toBeLessThan(4_500_000);
  });
});
