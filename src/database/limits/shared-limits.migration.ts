import { sql } from 'kysely';
import type { Migration } from '../migrations.js';

/** One row holds the latest `LimitReport` of one process about one limit. Its times count from `reported_at`. */
export const createSharedLimits: Migration = {
  name: '20261221000300-create-shared-limits',
  up: (db) =>
    sql`
      create table shared_limits (
        key text not null,
        holder uuid not null,
        reported_at timestamptz not null,
        counts integer[] not null,
        free_in_ms double precision[] not null,
        pause_ms double precision not null,
        expires_at timestamptz not null,
        primary key (key, holder)
      )`.execute(db),
};
