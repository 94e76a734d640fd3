import {
  spawn,
  type ChildProcess,
  type SpawnOptions,
} from 'node:child_process';
import { setTimeout as delay } from 'node:timers/promises';
import { freePort } from '../src/database/index.js';

const START_TIMEOUT_MS = 180_000;
const MAX_LAUNCHES = 5;

interface Recipe {
  command(port: number): [string, string[], SpawnOptions?];
  /** Rejects until the process serves. */
  probe(port: number): Promise<unknown>;
  /** Gets the end of its output whenever it has printed more. */
  onOutput?(output: string): void;
  /** Ends it at once, with its own children. */
  crashSignal?: NodeJS.Signals;
}

/** A process that can be stopped and started again, each time on a new port. */
export class Service {
  /** 0 while it is down, since anything may take the port that it had. */
  port = 0;
  /** The end of what it printed. */
  output = '';
  /** How often it ended, once it served, without being told to. */
  deaths = 0;
  private child?: ChildProcess;
  private exited?: Promise<number | null>;

  constructor(
    readonly name: string,
    private readonly recipe: Recipe,
  ) {}

  /** Like a supervisor, it tries again: an application gives up on a server that is slow to answer. */
  async start(): Promise<void> {
    for (let launches = 0; launches < MAX_LAUNCHES; launches++)
      if (await this.launch()) return;
    throw new Error(`${this.name} did not start:\n${this.output}`);
  }

  /** Resolves with the exit code. Without a signal, it is a crash. */
  async stop(
    signal = this.recipe.crashSignal ?? 'SIGKILL',
  ): Promise<number | null | undefined> {
    this.child?.kill(signal);
    return this.exited;
  }

  /** Freezes or wakes the process. `child.kill` would mark it as told to end. */
  signal(signal: 'SIGSTOP' | 'SIGCONT'): void {
    if (this.child?.pid) process.kill(this.child.pid, signal);
  }

  /** Resolves with `false` if it ends by itself before it serves. */
  private async launch(): Promise<boolean> {
    const port = await freePort();
    const [program, args, options] = this.recipe.command(port);
    // Detached, so that Ctrl+C reaches only the run, which then ends everything.
    const child = spawn(program, args, { ...options, detached: true });
    this.child = child;
    const keep = (text: unknown) => {
      const output = this.output + String(text);
      this.recipe.onOutput?.(output);
      this.output = output.slice(-4000);
    };
    child.on('error', keep);
    child.stdout?.on('data', keep);
    child.stderr?.on('data', keep);
    this.exited = new Promise((resolve) => child.on('close', resolve));
    child.on('exit', () => {
      if (this.port > 0 && !child.killed) this.deaths++;
      this.port = 0;
    });

    const giveUpAt = Date.now() + START_TIMEOUT_MS;
    while (
      await this.recipe.probe(port).then(
        () => false,
        () => true,
      )
    ) {
      if (child.exitCode !== null && !child.killed) return false;
      if (child.killed || Date.now() > giveUpAt)
        throw new Error(`${this.name} did not start:\n${this.output}`);
      await delay(100);
    }
    this.port = port;
    return true;
  }
}
