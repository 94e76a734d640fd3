import type { Generated } from 'kysely';
import type { Migration } from 'nest-tasks-starter/database';

declare module 'nest-tasks-starter/database' {
  interface Tables {
    todos: {
      id: number;
      userId: number;
      title: string;
      completed: boolean;
      /** Counts the changes made here. The upstream lacks those above `pushedRevision`. */
      revision: Generated<number>;
      pushedRevision: Generated<number>;
    };
  }
}

export const createTodos: Migration = {
  name: '20261218000100-create-todos',
  up: (db) =>
    db.schema
      .createTable('todos')
      .addColumn('id', 'integer', (column) => column.primaryKey())
      .addColumn('userId', 'integer', (column) => column.notNull())
      .addColumn('title', 'text', (column) => column.notNull())
      .addColumn('completed', 'boolean', (column) => column.notNull())
      .addColumn('revision', 'integer', (column) =>
        column.notNull().defaultTo(0),
      )
      .addColumn('pushedRevision', 'integer', (column) =>
        column.notNull().defaultTo(0),
      )
      .execute(),
};
