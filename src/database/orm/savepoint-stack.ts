import { ambient } from '../../scope/index.js';
import { Transaction } from '../transaction.js';
import { resumeWith } from './resume-with.js';
import { Savepoint } from './savepoint.js';

/** One client's transaction, and above it the savepoints that it has named to nest others. */
export class SavepointStack {
  private readonly levels: Savepoint[] = [];
  /** A name outlives a rollback to it. */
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

  /** Ends the level `at` and all above it. Only the code that ended them is let out, and not what still runs inside. */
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
   * Nested transactions share their client with the code around them, which therefore cannot be made to
   * wait. So its statement is noted where it lands, and one from a level that has ended is refused.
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
