import { sql } from 'kysely';
import type { Migration } from '../database/index.js';
import type { MinuteCount } from './overview.types.js';

declare module '../database/index.js' {
  interface Tables {
    console_activity: MinuteCount & { prefix: string };
  }
}

// `prefix` is TASK_PREFIX, which keeps applications that share a database apart.
export const createConsoleTables: Migration = {
  name: '20261219213000-create-console-tables',
  up: async (db) => {
    await sql`
      create table console_activity (
        prefix text not null,
        minute timestamptz not null,
        client text not null,
        outcome text not null,
        count bigint not null,
        primary key (prefix, minute, client, outcome)
      )`.execute(db);
    await sql`
      create table console_processes (
        id uuid primary key,
        prefix text not null,
        "seenAt" timestamptz not null,
        report json not null
      )`.execute(db);
  },
};
