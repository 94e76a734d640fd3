import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';
import { toPage, type Page, type PageQuery } from 'nest-tasks-starter/common';
import { UnitOfWork } from 'nest-tasks-starter/database';
import type { Todo } from './todo.dto.js';

const COLUMNS = ['id', 'userId', 'title', 'completed'] as const;

/** Request-scoped through `UnitOfWork`: each request and each attempt of a task has its own. */
@Injectable()
export class TodoRepository {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  async list(query: PageQuery): Promise<Page<Todo>> {
    const todos = this.unitOfWork.db.selectFrom('todos');
    const rows = await todos
      .select(COLUMNS)
      .orderBy('id')
      .offset(query.skip)
      .limit(query.take)
      .execute();
    const { total } = await todos
      .select(({ fn }) => fn.countAll().as('total'))
      .executeTakeFirstOrThrow();
    return toPage(rows, Number(total), query);
  }

  find(id: number): Promise<Todo | undefined> {
    return this.unitOfWork.db
      .selectFrom('todos')
      .select(COLUMNS)
      .where('id', '=', id)
      .executeTakeFirst();
  }

  /** Safe to repeat. A change made here that the upstream does not have yet is kept. */
  async upsert(todos: Todo[]): Promise<void> {
    // `on conflict do update` fails if an id appears twice, so keep one row for each id. Sort the rows,
    // so that two syncs lock them in the same order and cannot deadlock.
    const rows = [...new Map(todos.map((todo) => [todo.id, todo])).values()]
      .sort((a, b) => a.id - b.id)
      // PostgreSQL cannot store U+0000 in text.
      .map(({ id, userId, title, completed }) => ({
        id,
        userId,
        title: title.replaceAll('\0', '\uFFFD'),
        completed,
      }));
    await this.unitOfWork.db
      .insertInto('todos')
      .values(rows)
      .onConflict((conflict) =>
        conflict.column('id').doUpdateSet((row) => ({
          userId: row.ref('excluded.userId'),
          title: row.ref('excluded.title'),
          completed: sql<boolean>`case when todos.revision > todos."pushedRevision"
            then todos.completed else excluded.completed end`,
        })),
      )
      .execute();
  }

  setCompleted(id: number, completed: boolean): Promise<Todo | undefined> {
    return this.unitOfWork.db
      .updateTable('todos')
      .set((row) => ({ completed, revision: row('revision', '+', 1) }))
      .where('id', '=', id)
      .returning(COLUMNS)
      .executeTakeFirst();
  }

  /**
   * Locks the todos that exist, and returns their ids. It locks in the order of the ids, so that two
   * callers cannot deadlock.
   */
  async lock(ids: number[]): Promise<number[]> {
    const rows = await this.unitOfWork.db
      .selectFrom('todos')
      .select('id')
      .where('id', 'in', ids)
      .orderBy('id')
      .forUpdate()
      .execute();
    return rows.map(({ id }) => id);
  }

  async complete(ids: number[]): Promise<void> {
    await this.unitOfWork.db
      .updateTable('todos')
      .set((row) => ({ completed: true, revision: row('revision', '+', 1) }))
      .where('id', 'in', ids)
      .execute();
  }

  findUnpushed(
    id: number,
  ): Promise<{ completed: boolean; revision: number } | undefined> {
    return this.unitOfWork.db
      .selectFrom('todos')
      .select(['completed', 'revision'])
      .where('id', '=', id)
      .whereRef('revision', '>', 'pushedRevision')
      .executeTakeFirst();
  }

  async markPushed(id: number, revision: number): Promise<void> {
    await this.unitOfWork.db
      .updateTable('todos')
      .set({ pushedRevision: revision })
      .where('id', '=', id)
      .execute();
  }
}
