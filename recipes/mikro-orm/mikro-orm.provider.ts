import { MikroORM, PostgreSqlKnexDialect } from '@mikro-orm/postgresql';
import type { Provider } from '@nestjs/common';
import { Database } from 'nest-tasks-starter/database';
import type { Pool, PoolClient } from 'pg';
import { Note } from './note.entity.js';

/** MikroORM takes no pool, but it takes the class of the Knex client that runs its queries. */
function clientOn(pool: Pool): typeof PostgreSqlKnexDialect {
  return class extends PostgreSqlKnexDialect {
    acquireConnection(): Promise<PoolClient> {
      return pool.connect();
    }

    async releaseConnection(client: PoolClient): Promise<void> {
      client.release();
    }

    // MikroORM parses dates itself. It would set that on its own connections, so set it on each query.
    _query(client: PoolClient, query: { options?: object }): Promise<unknown> {
      query.options = {
        ...query.options,
        types: this.connectionSettings.types,
      };
      return super._query(client, query);
    }
  };
}

export const mikroOrmProvider: Provider = {
  provide: MikroORM,
  inject: [Database],
  useFactory: ({ pool, url }: Database) =>
    MikroORM.init({
      entities: [Note],
      clientUrl: url,
      ensureDatabase: false,
      driverOptions: { client: clientOn(pool) },
    }),
};
