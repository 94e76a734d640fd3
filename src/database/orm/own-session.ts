import type pg from 'pg';
import { ambient } from '../../scope/index.js';
import { commit } from '../commit.js';
import { DatabaseUnavailableError } from '../database.errors.js';
import { isOutage } from '../outage.js';
import { ForeignTransaction } from './foreign-transaction.js';
import { resumeWith } from './resume-with.js';
import { answerTo, type Control } from './statements.js';

/**
 * Runs the statements of one pool client outside our transactions, unchanged, on the connection that
 * the client has borrowed. While the client has a transaction open, the code inside that transaction
 * is marked with a `ForeignTransaction`, so that an enqueue there can be refused.
 */
export class OwnSession {
  transaction?: ForeignTransaction;
  /** The foreign transaction that the code was already inside when this one began. */
  private outer?: ForeignTransaction;
  private outage?: DatabaseUnavailableError;

  constructor(readonly connection: pg.PoolClient) {}

  async query(
    config: pg.QueryConfig,
    { kind }: Control,
  ): Promise<pg.QueryResult> {
    if (this.outage) throw this.outage;
    const sent =
      kind === 'commit' ? this.commit(config) : this.connection.query(config);
    const result = await sent.catch(async (error: unknown) => {
      if (kind === 'commit') await this.leave(false);
      if (!isOutage(error)) throw error;
      this.connection.release(true); // a rollback would get no answer either
      throw (this.outage = new DatabaseUnavailableError(error));
    });
    if (this.connection.getTransactionStatus() === 'I')
      await this.leave(kind === 'rollback');
    else if (!this.transaction || kind === 'modes' || kind === 'setting')
      await this.enter();
    return result;
  }

  /**
   * Commits. Inside a task, it first checks that the worker still holds the task's lock, as
   * `Database.transaction` does.
   */
  private async commit(config: pg.QueryConfig): Promise<pg.QueryResult> {
    const lease = ambient().scope?.lease;
    if (!this.transaction || !lease) return this.connection.query(config);
    const send = (text: string): Promise<pg.QueryResult> =>
      this.connection.query(text);
    try {
      if (await commit(send, lease)) return answerTo('COMMIT');
    } catch (error) {
      // pg's users expect the transaction to be over after a commit that has failed.
      if (!isOutage(error)) await send('rollback');
      throw error;
    }
    return send('rollback');
  }

  /** Drops a connection whose transaction is still open, or its next user would write into that transaction. */
  release(drop: boolean): void {
    this.transaction?.end();
    if (this.outage) return;
    this.connection.release(
      drop || this.connection.getTransactionStatus() !== 'I',
    );
  }

  private enter(): Promise<void> {
    const { scope } = ambient();
    if (!this.transaction) this.outer = ForeignTransaction.current();
    const own = (this.transaction ??= new ForeignTransaction());
    return resumeWith(
      { foreignTransaction: own },
      (state) => state.scope === scope && state.foreignTransaction !== own,
    );
  }

  /**
   * Removes the `ForeignTransaction` mark from the code that sent the `commit` or `rollback`. Other
   * code that started inside the transaction and is still running keeps the mark.
   */
  private async leave(rolledBack: boolean): Promise<void> {
    if (!this.transaction) return;
    this.transaction.end({ rolledBack });
    this.transaction = undefined;
    if (ForeignTransaction.current()?.open) return;
    const sender = ambient();
    await resumeWith(
      { foreignTransaction: this.outer?.open ? this.outer : undefined },
      (state) => state === sender,
    );
  }
}
