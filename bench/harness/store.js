import { until } from '../shared/load.js';
import { defer } from './cleanup.js';
import { connect } from './servers.js';

const DEADLOCK = '40P01';
const REDIS_KEYSPACES = 16;
let created = 0;

/** One contender's own database, with its queue in there or in a Redis keyspace. */
export async function createStore(postgres, redis) {
  const name = `bench_${++created}`;
  const keyspace = created % REDIS_KEYSPACES;
  await postgres.admin.query(`create database ${name}`);
  defer(() => postgres.admin.query(`drop database ${name} with (force)`));
  if (redis) defer(() => redis.admin.flushall());
  const url = new URL(name, postgres.url).href;
  const client = await connect(url);
  await client.query('create table marks (n integer primary key)');

  return {
    env: { DATABASE_URL: url, REDIS_URL: redis && `${redis.url}/${keyspace}` },

    /** Empties the queue and what tasks wrote, so that no round inherits another's rows. */
    async reset() {
      await redis?.admin.multi().select(keyspace).flushdb().exec();
      const { rows } = await client.query(
        `select format('%I.%I', schemaname, tablename) as name from pg_tables
          where tablename in ('marks', 'todos', '_private_jobs')
            or (schemaname = 'bullmq' and tablename !~ 'migration|meta')`,
      );
      const truncate = `truncate ${rows.map((row) => row.name).join()}`;
      // An idle worker's poll may take the same locks in another order.
      await until('the tables are empty', () =>
        client.query(truncate).catch((error) => {
          if (error.code !== DEADLOCK) throw error;
        }),
      );
    },

    /** Otherwise the plans would depend on when autovacuum happens to come by. */
    analyze: () => client.query('analyze (skip_locked)'),

    async rowsIn(table) {
      const { rows } = await client.query(`select count(*)::int from ${table}`);
      return rows[0].count;
    },
  };
}
