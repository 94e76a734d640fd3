import { sql } from 'kysely';
import type { Migration } from '../../../database/index.js';

export const createTaskOutbox: Migration = {
  name: '20261218000000-create-task-outbox',
  up: (db) =>
    sql`
      create table task_outbox (
        position bigint generated always as identity primary key,
        id text not null unique,
        queue text not null,
        job text not null
      )`.execute(db),
};
