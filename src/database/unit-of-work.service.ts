import { Injectable, Scope } from '@nestjs/common';
import type { Kysely } from 'kysely';
import { ScopeEndedError } from '../scope/index.js';
import { Database, type Tables } from './database.service.js';

/**
 * The database for one request or one attempt of a task. It holds a connection only during a query
 * or a transaction, and refuses all use once its scope has ended.
 */
@Injectable({ scope: Scope.REQUEST })
export class UnitOfWork implements Disposable {
  private ended = false;
  private guarded?: Kysely<Tables>;

  constructor(private readonly database: Database) {}

  /** Builds and runs queries. Inside `transaction` they are part of it. */
  get db(): Kysely<Tables> {
    // Checked as each query runs, so that a `db` or a builder that was kept is refused too.
    return (this.guarded ??= this.database.db.withPlugin({
      transformQuery: ({ node }) => {
        this.assertActive();
        return node;
      },
      transformResult: async ({ result }) => result,
    }));
  }

  /**
   * Commits when `work` resolves, and rolls back when it throws. Every query, `enqueue` and
   * `publish` that `work` awaits is part of it. A nested call joins the outer one.
   */
  async transaction<T>(work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    this.assertActive();
    return this.database.transaction(async () => {
      const result = await work(this.db);
      this.assertActive();
      return result;
    });
  }

  [Symbol.dispose](): void {
    this.ended = true;
  }

  private assertActive(): void {
    if (!this.ended) return;
    throw new ScopeEndedError(
      'This UnitOfWork was used after its request or task had ended. Await the work, or give it ' +
        'a scope of its own with BackgroundTaskQueue.enqueue or fireAndForget.',
    );
  }
}
