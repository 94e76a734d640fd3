import type pg from 'pg';
import { ambient } from '../../scope/index.js';
import { Transaction } from '../transaction.js';
import { resumeWith } from './resume-with.js';
import { SavepointStack } from './savepoint-stack.js';
import { Savepoint } from './savepoint.js';
import { answerTo, type Control } from './statements.js';

/**
 * Runs the statements of one pool client inside one of our transactions. The client's own `begin`,
 * `commit` and `rollback` become the start, release and rollback of a savepoint.
 */
export class JoinedSession {
  private readonly stack = new SavepointStack();
  /** An ORM also sends `rollback` after a failed `begin` or `commit`, when no savepoint is open. */
  private hasBegun = false;

  get savepoint(): Savepoint | undefined {
    return this.stack.top;
  }

  async query(
    transaction: Transaction,
    config: pg.QueryConfig,
    { kind, modes, name }: Control,
  ): Promise<pg.QueryResult> {
    const { savepoint } = this;
    if (kind === 'begin') {
      if (modes.includes(';'))
        throw transaction.fail('"begin" must be sent as a statement by itself');
      if (!savepoint) await this.begin(transaction, modes);
      return answerTo('BEGIN');
    }
    if (kind === 'rollback' && this.hasBegun) {
      await this.stack.end(0, 'rollBack');
      return answerTo('ROLLBACK');
    }
    if (!savepoint) return transaction.query(config);
    if (kind === 'commit') {
      await this.stack.end(0, 'commit').catch(async (error: unknown) => {
        await this.stack.end(0, 'rollBack');
        throw error;
      });
      return answerTo('COMMIT');
    }
    if (name) return this.nest(savepoint, config, kind, name);

    this.stack.admitStatement();
    if (kind !== 'modes' && kind !== 'setting')
      return innermost(savepoint).query(config);
    // An ORM may send a `set` between its `begin` and the user's function. The code that awaits
    // the `set` is therefore inside the savepoint too.
    const result = await (kind === 'modes'
      ? savepoint.setModes(modes).then(() => answerTo('SET'))
      : innermost(savepoint).query(config));
    await enter(savepoint);
    return result;
  }

  /** Rolls back a savepoint that the client left open, as closing a real connection would. */
  release(): void {
    void this.stack.end(0, 'rollBack');
  }

  private async begin(parent: Transaction, modes: string): Promise<void> {
    this.hasBegun = true;
    const savepoint = await Savepoint.begin(parent);
    await savepoint.setModes(modes).catch(async (error: unknown) => {
      await savepoint.rollBack();
      throw error;
    });
    this.stack.push(savepoint);
    await enter(savepoint);
  }

  /** Handles `savepoint`, `release` and `rollback to`, with which an ORM nests its transactions. */
  private async nest(
    top: Savepoint,
    config: pg.QueryConfig,
    kind: Control['kind'],
    name: string,
  ): Promise<pg.QueryResult> {
    if (kind === 'savepoint') {
      this.stack.admitStatement();
      const savepoint = await Savepoint.begin(innermost(top), name);
      this.stack.push(savepoint);
      await enter(savepoint);
      return answerTo('SAVEPOINT');
    }
    const at = this.stack.indexOf(name);
    if (at < 0) return innermost(top).query(config);
    await this.stack.end(at, kind === 'release' ? 'commit' : 'rollBack');
    return answerTo(kind === 'release' ? 'RELEASE' : 'ROLLBACK');
  }
}

/**
 * Makes `savepoint` the ambient transaction of the code that awaits the result. Concurrent code keeps
 * the parent.
 */
function enter(savepoint: Savepoint): Promise<void> {
  const { scope } = ambient();
  return resumeWith(
    { transaction: savepoint },
    (state) =>
      state.scope === scope && Transaction.current() === savepoint.parent,
  );
}

/**
 * The savepoint in which to run a statement of the client that owns `own`. Code in a nested savepoint
 * may use that outer client. Its statement would wait for the nested savepoint to end, which waits
 * for the statement, so the statement runs in the nested savepoint instead.
 */
function innermost(own: Savepoint): Savepoint {
  const current = Transaction.current();
  if (!(current instanceof Savepoint && current.isWithin(own))) return own;
  current.holdsOthers = true;
  return current;
}
