import { sql } from 'kysely';
import { setImmediate } from 'node:timers/promises';
import { Once, script } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import {
  createStores,
  describeOnBackends,
  describeWith,
  type Backend,
} from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { startPgBouncer } from '../../support/pgbouncer.js';
import { execute } from '../../support/sql.js';
import { createTaskApp, endsOf, inTransaction } from '../task-app.js';

const using = closeAfterEach();

async function runUnder(level: string, backend: Backend, pooled = false) {
  const stores = await using(createStores(backend));
  const url = stores.env.DATABASE_URL;
  await execute(
    url,
    `alter database ${new URL(url).pathname.slice(1)} set default_transaction_isolation = '${level}'`,
  );
  const DATABASE_URL = pooled ? (await using(startPgBouncer(url))).url : url;
  const logs = captureLogs();
  // Together, so that they also race to migrate.
  const [app] = await Promise.all(
    times(2, () =>
      using(
        createTaskApp(stores, {
          imports: [WaitingModule],
          env: { DATABASE_URL },
          override: logs.override,
        }),
      ),
    ),
  );

  const running = new Set<string>();
  const seen = { runs: 0, overlaps: 0 };
  const alone = (group: string, key?: string) =>
    script(async ({ task }) => {
      seen.runs++;
      if (running.has(group)) seen.overlaps++;
      running.add(group);
      await task.progress(1);
      await setImmediate();
      running.delete(group);
    }, key);
  const batches = await Promise.all([
    app.queue.enqueueBatch(
      Once,
      times(150, (n) => alone(`plain ${n}`)),
    ),
    app.queue.enqueueBatch(
      Single,
      times(20, () => alone('single')),
    ),
    app.queue.enqueueBatch(
      Ordered,
      times(30, (n) => alone(`k${n % 5}`, `k${n % 5}`)),
    ),
  ]);
  expect(await endsOf(app, batches)).toEqual(times(3, () => 'succeeded'));
  expect(seen).toEqual({ runs: 200, overlaps: 0 });
  expect(logs.matching('could not serialize')).toEqual([]);

  const own = await inTransaction(app, (db) =>
    sql`show transaction_isolation`.execute(db),
  );
  expect(own.rows).toEqual([{ transaction_isolation: level }]);
}

const LEVELS = ['repeatable read', 'serializable'];
const TITLE =
  "at %s runs each task once, keeps every limit, and stays the default of the application's transactions";

describeOnBackends('A default isolation', (backend) => {
  it.each(LEVELS)(TITLE, (level) => runUnder(level, backend));
});

describeWith('pgbouncer')('A default isolation behind PgBouncer', () => {
  it.each(LEVELS)(TITLE, (level) => runUnder(level, 'PostgreSQL', true));
});
