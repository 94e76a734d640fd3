import type pg from 'pg';
import { ambient } from '../../scope/index.js';
import { DatabaseUnavailableError } from '../database.errors.js';
import { isOutage } from '../outage.js';
import { ForeignTransaction } from './foreign-transaction.js';
import { resumeWith } from './resume-with.js';
import type { Control } from './statements.js';

/** A client's statements outside our transactions. They go unchanged to the connection that it holds. */
export class OwnSession {
  transaction?: ForeignTransaction;
  private outer?: ForeignTransaction;
  private outage?: DatabaseUnavailableError;

  constructor(readonly connection: pg.PoolClient) {}

  async query(
    config: pg.QueryConfig,
    { kind }: Control,
  ): Promise<pg.QueryResult> {
    if (this.outage) throw this.outage;
    const result = await this.connection
      .query(config)
      .catch(async (error: unknown) => {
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

  /** A connection that is left in a transaction is dropped, or others would write into that. */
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

  /** Only the code that ended the transaction is let out of it, and not what still runs inside. */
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
