import type pg from 'pg';
import { ambient } from '../../scope/index.js';
import { Transaction } from '../transaction.js';
import { resumeWith } from './resume-with.js';
import { Savepoint } from './savepoint.js';
import { answerTo, type Control } from './statements.js';

/** A client's statements inside one of our transactions, where its own becomes a savepoint. */
export class JoinedSession {
  savepoint?: Savepoint;
  /** An ORM also rolls back after a `begin` or a `commit` that failed. */
  private hasBegun = false;

  async query(
    transaction: Transaction,
    config: pg.QueryConfig,
    { kind, modes }: Control,
  ): Promise<pg.QueryResult> {
    const { savepoint } = this;
    if (kind === 'begin') {
      if (modes.includes(';'))
        throw transaction.fail('"begin" must be sent as a statement by itself');
      if (!savepoint) await this.begin(transaction, modes);
      return answerTo('BEGIN');
    }
    if (kind === 'rollback' && this.hasBegun) {
      if (savepoint) await this.end(savepoint, savepoint.rollBack());
      return answerTo('ROLLBACK');
    }
    if (!savepoint) return transaction.query(config);
    if (kind === 'commit') {
      await this.end(savepoint, savepoint.commit());
      return answerTo('COMMIT');
    }
    if (kind !== 'modes' && kind !== 'setting')
      return innermost(savepoint).query(config);
    // The ORM may still be setting up, and call the user's function only after this.
    const result = await (kind === 'modes'
      ? savepoint.setModes(modes).then(() => answerTo('SET'))
      : innermost(savepoint).query(config));
    await enter(savepoint);
    return result;
  }

  /** A savepoint that was left open is rolled back, as its transaction would be with its connection. */
  release(): void {
    if (this.savepoint) void this.savepoint.rollBack();
  }

  private async begin(parent: Transaction, modes: string): Promise<void> {
    this.hasBegun = true;
    const savepoint = await Savepoint.begin(parent);
    await savepoint.setModes(modes).catch(async (error: unknown) => {
      await savepoint.rollBack();
      throw error;
    });
    await enter((this.savepoint = savepoint));
  }

  /** Only the code that ended the savepoint is let out of it, and not what still runs inside. */
  private async end(savepoint: Savepoint, ended: Promise<void>): Promise<void> {
    const sender = ambient();
    this.savepoint = undefined;
    try {
      await ended;
    } finally {
      await resumeWith(
        { transaction: savepoint.parent },
        (state) => state === sender && Transaction.current() === savepoint,
      );
    }
  }
}

/** The code that awaits this goes on inside the savepoint. Code that runs beside it does not. */
function enter(savepoint: Savepoint): Promise<void> {
  const { scope } = ambient();
  return resumeWith(
    { transaction: savepoint },
    (state) =>
      state.scope === scope && Transaction.current() === savepoint.parent,
  );
}

/** Code in an inner savepoint may use the client of an outer one, and cannot wait for its own end. */
function innermost(own: Savepoint): Savepoint {
  const current = Transaction.current();
  if (!(current instanceof Savepoint && current.isWithin(own))) return own;
  current.holdsOthers = true;
  return current;
}
