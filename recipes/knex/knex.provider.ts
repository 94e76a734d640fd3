import type { Provider } from '@nestjs/common';
import knex, { type Knex } from 'knex';
import { Database } from 'nest-tasks-starter/database';

export const KNEX = Symbol('Knex');

export const knexProvider: Provider = {
  provide: KNEX,
  inject: [Database],
  useFactory: ({ pool }: Database): Knex =>
    knex({ client: 'pg', connectionPool: pool }),
};
