import type { OnApplicationShutdown } from '@nestjs/common';
import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { MessageChannel } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { z } from 'zod';
import type { Work } from './primes.worker.js';

const range = z.object({ below: z.int().positive() });

@Task({ name: 'primes.in-thread', payload: range, timeoutMs: 3_600_000 })
export class ThreadTask implements OnApplicationShutdown {
  readonly pool = new Piscina<Work, number>({
    filename: new URL('./primes.worker.js', import.meta.url).href,
    minThreads: 0, // a process that runs no tasks starts no thread
    maxThreads: 2,
    idleTimeout: 60_000,
  });

  async run(
    { below }: z.infer<typeof range>,
    task: TaskContext,
  ): Promise<number> {
    const { port1, port2 } = new MessageChannel();
    port1.on('message', (done: number) => {
      // Progress is refused once the attempt has ended, and a message may come later.
      task.progress(done).catch(() => {});
    });
    try {
      // When the signal aborts, piscina ends the thread, even inside a loop.
      return await this.pool.run(
        { below, progress: port2 },
        { transferList: [port2], signal: task.signal },
      );
    } finally {
      port1.close();
    }
  }

  onApplicationShutdown(): Promise<void> {
    return this.pool.destroy();
  }
}
