import { sql } from 'kysely';
import type { Migration } from '../../../database/index.js';

/** The repository of each table explains its columns. */
export const createTaskStepsAndTags: Migration = {
  name: '20261221010000-create-task-steps-and-tags',
  up: (db) =>
    sql`
      create table task_steps (
        task text not null,
        realm text not null,
        "taskCreatedAt" bigint not null,
        name text not null,
        event text not null,
        position bigint generated always as identity,
        at bigint not null,
        value text,
        "undoTask" text,
        primary key (task, realm, "taskCreatedAt", name, event)
      );

      create table task_tags (
        realm text not null,
        tag text not null,
        position bigint generated always as identity,
        task text not null,
        primary key (realm, tag, position)
      );
      create index task_tags_tasks on task_tags (task);

      create table task_unique_keys (
        key uuid primary key,
        realm text not null,
        task text not null,
        "createdAt" bigint not null,
        caller text,
        until bigint,
        "removedAs" text
      );
      create index task_unique_keys_tasks on task_unique_keys (task);
      create index task_unique_keys_removed on task_unique_keys (until) where "removedAs" is not null;

      create table task_deletions (
        position bigint generated always as identity primary key,
        realm text not null,
        id text not null,
        queue text not null
      )`.execute(db),
};
