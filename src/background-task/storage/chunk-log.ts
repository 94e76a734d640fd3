import type { JobQueue } from './envelope.js';
import { decode } from './plain-data.js';
import { answered } from './outage.js';

const PAGE_SIZE = 50;

export interface Chunk {
  /** Counts from 1, and goes on through all of a task's attempts. */
  index: number;
  chunk: unknown;
}

/** A task's partial results. They are its BullMQ log lines, each "index text", oldest dropped first. */
export class ChunkLog {
  constructor(
    private readonly queue: JobQueue,
    private readonly id: string,
  ) {}

  async append(index: number, text: string, keep: number): Promise<void> {
    await answered(this.queue.addJobLog(this.id, `${index} ${text}`, keep));
    await announce(this.queue, this.id);
  }

  /** The index of the newest chunk, or 0. */
  async lastIndex(): Promise<number> {
    return (await this.last(1))[0]?.index ?? 0;
  }

  /** The newest chunks, oldest first. */
  async last(count: number): Promise<Chunk[]> {
    const { logs } = await answered(
      this.queue.getJobLogs(this.id, 0, count - 1, false),
    );
    return logs.map(toChunk).sort((a, b) => a.index - b.index);
  }

  /** The next page of retained chunks after `index`. */
  async after(index: number): Promise<Chunk[]> {
    for (;;) {
      const [oldest] = await this.lines(0, 1);
      const start = oldest ? Math.max(0, index + 1 - parseInt(oldest, 10)) : 0;
      const page = (await this.lines(start, PAGE_SIZE)).map(toChunk);
      // Positions shift when old chunks are dropped between the two reads.
      const shifted = start > 0 && page[0]?.index > index + 1;
      if (!shifted) return page.filter((chunk) => chunk.index > index);
    }
  }

  private async lines(start: number, count: number): Promise<string[]> {
    return (
      await answered(this.queue.getJobLogs(this.id, start, start + count - 1))
    ).logs;
  }
}

function toChunk(line: string): Chunk {
  return {
    index: parseInt(line, 10),
    chunk: decode(line.slice(line.indexOf(' ') + 1)),
  };
}

/** Wakes a task's watchers for a change that BullMQ has no event for. */
export async function announce(queue: JobQueue, jobId: string): Promise<void> {
  // Watchers also poll, so a lost announcement only delays them.
  await answered(
    queue.getBackend().publishEvent({ event: 'changed', jobId }, 10_000),
  ).catch(() => {});
}
