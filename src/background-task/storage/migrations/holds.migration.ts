import { sql } from 'kysely';
import type { Migration } from '../../../database/index.js';

/** `holds/hold.ts` and `holds/hold-table.ts` explain the columns. Each index serves one question, and holds only its rows. */
export const createTaskHolds: Migration = {
  name: '20261219000000-create-task-holds',
  up: (db) =>
    sql`
      create table task_holds (
        id text not null,
        realm text not null,
        position bigint generated always as identity,
        -- Its turn in its key. A retry takes a new one.
        turn bigserial,
        queue text not null,
        name text not null,
        stage text not null,
        priority int not null,
        "createdAt" bigint not null,
        "runAt" bigint not null,
        "endedAt" bigint,
        "lookAt" bigint,
        round int not null,
        after jsonb,
        predecessor text generated always as (after ->> 'id') stored,
        key uuid,
        max int,
        permit uuid generated always as (case when stage = 'released' then key end) stored,
        series uuid,
        "latestAt" bigint,
        batch text,
        adopted boolean,
        parked boolean,
        orphaned boolean,
        counts jsonb,
        data text,
        run text,
        primary key (id, realm)
      ) with (autovacuum_vacuum_scale_factor = 0.02);

      create index task_holds_due on task_holds (realm, "lookAt", turn) where "lookAt" is not null;
      create index task_holds_awaiting on task_holds (realm, predecessor, turn) where stage = 'awaiting';
      create unique index task_holds_debouncing on task_holds (series) where stage = 'debouncing';
      create index task_holds_blocked on task_holds (key, turn) where stage = 'blocked';
      create index task_holds_permits on task_holds (permit, turn) where permit is not null;
      create index task_holds_released on task_holds (realm, position) where stage = 'released';
      create index task_holds_series on task_holds (series) where series is not null and "endedAt" is null;
      create index task_holds_members on task_holds (batch, position) where batch is not null;
      create index task_holds_orphans on task_holds (predecessor) where orphaned;
      create index task_holds_working on task_holds (realm, position) where stage = 'working';
      create index task_holds_ended on task_holds (realm, "endedAt") where "endedAt" is not null and batch is null;
      create index task_holds_backlog on task_holds (realm, queue)
        where stage in ('awaiting', 'debouncing', 'scheduled', 'blocked') and parked is null;

      create table task_wake_ups (
        position bigint generated always as identity primary key,
        realm text not null,
        id text not null,
        queue text not null,
        -- When set, only a worker that knows this task and envelope version wakes it.
        name text,
        version int,
        "addedAt" bigint not null
      );
      create index task_wake_ups_names on task_wake_ups (realm, name);

      create table task_schedules (
        id uuid primary key,
        prefix text not null,
        -- The tenant as JSON.
        tenant text not null,
        key text not null,
        name text not null,
        rule jsonb not null,
        priority int not null,
        data text not null,
        "nextAt" bigint not null,
        "lastAt" bigint,
        "lastTask" text
      );
      create index task_schedules_due on task_schedules (prefix, "nextAt");
      create index task_schedules_tenants on task_schedules using hash (tenant)`.execute(
      db,
    ),
};
