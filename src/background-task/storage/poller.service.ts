import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { Loop } from '../loop.js';
import { TaskDatabase } from './task-database.js';

const POLL_MS = 2000;

/** The rest after a pass that found all its rows locked by open transactions. */
export const LOCKED_ROWS_REST_MS = 250;

/**
 * A SQL expression for when a loop next has work: a time in milliseconds, 0 for at once, or null for
 * never. It takes no parameters.
 */
export type NextWork = string;

/**
 * Tells the background loops of work that other processes have left for them. A process wakes its own
 * loops directly, so this matters after a crash, and where the other process lacks the loop. One
 * statement asks on behalf of all the loops, which keeps an idle process nearly silent.
 */
@Injectable()
export class Poller {
  private readonly watched: { loop: Loop; nextWork: () => NextWork }[] = [];

  constructor(
    private readonly database: TaskDatabase,
    private readonly lifetime: ApplicationLifetime,
  ) {
    new Loop('poll for work', () => this.pass(), lifetime);
  }

  /** A loop that runs `pass` whenever `nextWork` says that work is due, and whenever it is woken. */
  loop(
    purpose: string,
    nextWork: () => NextWork,
    pass: () => Promise<number>,
  ): Loop {
    const loop = new Loop(purpose, pass, this.lifetime, Infinity);
    this.watched.push({ loop, nextWork });
    return loop;
  }

  /** How long a loop may rest. It is 0 or less when work is due. */
  async msUntil(nextWork: NextWork): Promise<number> {
    const [ms] = await this.ask([nextWork]);
    return ms;
  }

  private async pass(): Promise<number> {
    const rests = await this.ask(
      this.watched.map(({ nextWork }) => nextWork()),
    );
    this.watched.forEach(({ loop }, index) => loop.wakeWithin(rests[index]));
    return POLL_MS;
  }

  private async ask(expressions: NextWork[]): Promise<number[]> {
    const [{ times }] = await this.database.query<{ times: (number | null)[] }>(
      `select json_build_array(${expressions.map((each) => `(${each})`).join()}) as times`,
    );
    return times.map((time) => (time ?? Infinity) - Date.now());
  }
}
