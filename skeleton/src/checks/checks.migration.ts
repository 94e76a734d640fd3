import { sql, type Generated } from 'kysely';
import type { Migration } from 'nest-tasks-starter/database';

declare module 'nest-tasks-starter/database' {
  interface Tables {
    checks: {
      taskId: string;
      label: string;
      status: string;
      checkedAt: Generated<Date>;
    };
  }
}

/** It runs once, at the next start. The declaration above gives queries their types. */
export const createChecks: Migration = {
  name: '20260101000000-create-checks',
  up: (db) =>
    sql`
      create table checks (
        "taskId" text primary key,
        label text not null,
        status text not null,
        "checkedAt" timestamptz not null default now()
      )`.execute(db),
};
