import { Injectable, Logger } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import { codeOf } from '../../common/index.js';
import { detached } from '../../scope/index.js';
import { unavailable } from './outage.js';
import { literal, literalArray } from './sql-literal.js';
import { PLANNER_SETTINGS, TaskDatabase } from './task-database.js';

/** Work under a lock is bounded and takes well under a second. A holder that takes this long is frozen or cut off. */
const MAX_HOLD_MS = 8000;
/** A process waits this long for a lock before it checks on the holder. */
const WAIT_MS = 1000;
const MAX_WAITS = 15;
/** The holder of a lock waits this long for a row that another transaction has locked. */
const ROW_WAIT_MS = 50;
const ROW_RETRY_MS = 200;
const MAX_ROW_TRIES = 20;

/** Whether a statement gave up waiting for a lock. */
export function isLockTimeout(error: unknown): boolean {
  return codeOf(error) === '55P03';
}

/**
 * Transactions that only one process of the fleet runs at a time. Each takes PostgreSQL advisory locks
 * by name, on a connection apart from any transaction that surrounds the call.
 *
 * No process can keep such a lock. PostgreSQL's own timeouts do not end a session that is stuck while
 * it sends or receives a statement, so a process that waits ends the holder's session itself. The
 * holder's transaction then rolls back.
 */
@Injectable()
export class FleetLocks {
  /** The last caller of each lock in this process. Callers queue here, so that waiting takes no connection. */
  private readonly lastCallers = new Map<string, Promise<unknown>>();

  constructor(private readonly database: TaskDatabase) {}

  /**
   * Runs `work` under the locks. If `work` needs a row that another transaction has locked, it is
   * rolled back so that others can go first, and is tried again for some seconds.
   */
  async hold<T>(names: string | string[], work: () => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.holdOnce(names, work);
      } catch (error) {
        if (!isLockTimeout(error)) throw error;
        if (tries === MAX_ROW_TRIES) throw unavailable(error);
        await delay(ROW_RETRY_MS);
      }
    }
  }

  /** `hold` without the further tries: a locked row gives an error that `isLockTimeout` knows. */
  holdOnce<T>(names: string | string[], work: () => Promise<T>): Promise<T> {
    const before = this.lastCallers.get(String(names)) ?? Promise.resolve();
    const result = detached(() =>
      before.then(() => this.acquireAndRun([names].flat(), work)),
    );
    this.lastCallers.set(
      String(names),
      result.catch(() => {}),
    );
    return result;
  }

  private async acquireAndRun<T>(
    names: string[],
    work: () => Promise<T>,
  ): Promise<T> {
    // The idle timeout covers a holder under another role, whose session this process may not end.
    const opening = `
      set local lock_timeout = ${WAIT_MS};
      select ${names.map((name) => `pg_advisory_xact_lock(hashtext(${literal(name)}))`).join()};
      set local lock_timeout = ${ROW_WAIT_MS};
      set local idle_in_transaction_session_timeout = ${MAX_HOLD_MS};
      ${PLANNER_SETTINGS.map((setting) => `set local ${setting}`).join(';')}`;
    for (let waits = 1; ; waits++) {
      let acquired = false;
      try {
        return await this.database.transaction(() => {
          acquired = true;
          return work();
        }, opening);
      } catch (error) {
        if (acquired || !isLockTimeout(error)) throw error;
        if (waits === MAX_WAITS) throw unavailable(error);
        await this.endOverdueHolders(names);
      }
    }
  }

  /** `pg_locks` shows an advisory lock's 64-bit key in two halves. */
  private async endOverdueHolders(names: string[]): Promise<void> {
    const ended = await this.database.query(
      `select pg_terminate_backend(pid) from pg_locks join pg_stat_activity using (pid)
        where locktype = 'advisory' and granted and objsubid = 1
          and datname = current_database() and usename = session_user
          and (classid::bigint << 32 | objid::bigint) in (select hashtext(name) from unnest(${literalArray(names)}) as name)
          and xact_start < now() - interval '${MAX_HOLD_MS} ms'`,
    );
    if (ended.length === 0) return;
    new Logger('BackgroundTask').warn(
      `Ended the database session of a process that had held the lock "${names.join()}" for over ${MAX_HOLD_MS} ms. That process is probably frozen or cut off`,
    );
  }
}
