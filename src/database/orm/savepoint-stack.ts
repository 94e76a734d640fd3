import { ambient } from '../../scope/index.js';
import { Transaction } from '../transaction.js';
import { resumeWith } from './resume-with.js';
import { Savepoint } from './savepoint.js';

/** The savepoints of one pool client. Level 0 is the ORM's transaction, and each further level is nested in it. */
export class SavepointStack {
  private readonly levels: Savepoint[] = [];
  /** Levels that were rolled back. PostgreSQL keeps such a savepoint's name, and the ORM may still release it. */
  private readonly undone = new WeakSet<Savepoint>();

  get top(): Savepoint | undefined {
    return this.open().at(-1);
  }

  indexOf(name: string): number {
    return this.levels.findLastIndex((level) => level.name === name);
  }

  push(savepoint: Savepoint): void {
    this.levels.push(savepoint);
  }

  /**
   * Ends the level `at` and all levels that are nested in it. The code that ended them continues in the
   * parent transaction. Other code that is still running inside them keeps its ended savepoint.
   */
  async end(at: number, how: 'commit' | 'rollBack'): Promise<void> {
    const sender = ambient();
    const level = this.levels.at(at);
    if (!level) return;
    const ending = this.open(at);
    for (const savepoint of ending.toReversed()) {
      await savepoint[how]();
      this.levels.splice(this.levels.indexOf(savepoint));
    }
    if (this.undone.has(level)) {
      const verb = how === 'commit' ? 'release' : 'rollback to';
      await level.parent.heir.query(`${verb} savepoint ${level.name}`);
    }
    this.levels.splice(at);
    if (level.name && how === 'rollBack') {
      this.undone.add(level);
      this.push(level);
    }
    const ended: unknown[] = [level, ...ending];
    await resumeWith(
      { transaction: level.parent },
      (state) => state === sender && ended.includes(Transaction.current()),
    );
  }

  /**
   * Call this before a statement is sent on the client. A nested transaction shares its client with the
   * code around it, and a client's statements run in order. So a statement from the outer code cannot
   * wait for the nested transaction to end, and runs inside it. This marks each savepoint that receives
   * such a statement as `holdsOthers`. It throws if the sender's own nested savepoint has ended.
   */
  admitStatement(): void {
    const sender = Transaction.current();
    if (sender instanceof Savepoint && sender.name) sender.assertOpen();
    for (const level of this.open(1).toReversed()) {
      if (sender === level) return;
      if (sender instanceof Savepoint && sender.isWithin(level)) return;
      level.holdsOthers = true;
    }
  }

  private open(from = 0): Savepoint[] {
    return this.levels.slice(from).filter((level) => !this.undone.has(level));
  }
}
