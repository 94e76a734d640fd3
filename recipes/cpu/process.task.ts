import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';

const program = fileURLToPath(new URL('./primes.program.js', import.meta.url));
const range = z.object({ below: z.int().positive() });

@Task({ name: 'primes.in-process', payload: range, timeoutMs: 3_600_000 })
export class ProcessTask {
  async run(
    { below }: z.infer<typeof range>,
    task: TaskContext,
  ): Promise<number> {
    const child = spawn(process.execPath, [program, String(below)], {
      stdio: ['ignore', 'pipe', 'pipe'],
      env: {}, // the program gets none of the application's secrets
      signal: task.signal,
      killSignal: 'SIGKILL', // a busy program may ignore SIGTERM
    });
    let count = NaN;
    createInterface(child.stdout).on('line', (line) => {
      const [, name, value] = /^(\w+)=(\d+(?:\.\d+)?)$/.exec(line) ?? [];
      // Progress is refused once the attempt has ended, and a line may come later.
      if (name === 'progress') task.progress(Number(value)).catch(() => {});
      if (name === 'count') count = Number(value);
    });
    let stderr = '';
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      stderr = (stderr + text).slice(-1000);
    });

    await once(child, 'close'); // rejects on an abort, or if the program cannot start
    if (child.exitCode !== 0) {
      const end = child.signalCode ?? `code ${child.exitCode}`;
      throw new Error(`The program ended with ${end}: ${stderr}`);
    }
    return count;
  }
}
