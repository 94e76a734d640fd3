import { sql } from 'kysely';
import type { Migration } from '../../../database/index.js';

/** The repository of each table explains its columns. */
export const createTaskEditsAndWorkers: Migration = {
  name: '20261221000000-create-task-edits-and-workers',
  up: (db) =>
    sql`
      alter table task_holds add column follows text;
      create index task_holds_follows on task_holds (follows) where follows is not null and "endedAt" is null;

      alter table task_schedules add column queue text, add column "removedAt" bigint;

      create table task_edits (
        position bigint generated always as identity primary key,
        realm text not null,
        id text not null,
        "isNew" boolean not null,
        series uuid not null,
        queue text not null,
        name text not null,
        priority int not null,
        key uuid,
        max int,
        "createdAt" bigint not null,
        "runAt" bigint not null,
        "latestAt" bigint not null,
        data text,
        "mergedInto" text
      ) with (autovacuum_vacuum_scale_factor = 0.02);
      create index task_edits_ids on task_edits (id);
      create index task_edits_unmerged on task_edits (realm, series, position) where "mergedInto" is null;
      create index task_edits_merged on task_edits ("mergedInto") where "mergedInto" is not null;

      -- A scan of the table could fail a serializable transaction, so the row is reached by its address.
      create function task_edits_renumber() returns trigger language plpgsql set enable_seqscan = off as $$
        begin
          update task_edits set position = default where ctid = new.ctid;
          return null;
        end $$;
      create constraint trigger renumber after insert on task_edits
        deferrable initially deferred for each row execute function task_edits_renumber();

      create table task_workers (
        id uuid primary key,
        prefix text not null,
        realm text not null,
        queues text[] not null,
        tasks text[] not null,
        schedules text[] not null,
        "seenAt" timestamptz not null,
        "liveUntil" timestamptz not null
      )`.execute(db),
};
