import { sql } from 'kysely';
import type { Migration } from '../../../database/index.js';

/** `actions.repository.ts` explains the table. */
export const createTaskActions: Migration = {
  name: '20261221120000-create-task-actions',
  up: (db) =>
    sql`
      create table task_actions (
        task text not null,
        realm text not null,
        position bigint generated always as identity,
        action text not null,
        subject text not null,
        at bigint not null,
        primary key (task, realm, position)
      )`.execute(db),
};
