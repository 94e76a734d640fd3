import { HttpException, HttpStatus, Injectable } from '@nestjs/common';
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { withoutSecrets } from '../../common/index.js';
import {
  ApplicationLifetime,
  Cancellation,
  CurrentCaller,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { TaskWatcher } from '../live/task-watcher.service.js';
import { withoutTaskSecrets } from '../operations/shown.js';
import type { TaskEvent } from '../task.types.js';
import { TaskDto } from './task.dto.js';

interface StreamOptions {
  /** The last chunk that the client has already seen. */
  afterChunk: number;
  /** Only the task's owner gets its secrets. */
  asOwner: boolean;
}

class TooManyStreamsException extends HttpException {
  readonly retryAfterMs = 1000;

  constructor(limit: number) {
    const message = `One caller may have ${limit} event streams open (MAX_STREAMS_PER_CALLER).`;
    super(message, HttpStatus.TOO_MANY_REQUESTS);
  }
}

/** Serves a task's events as server-sent events. Nest's `@Sse` would buffer for a slow client. */
@Injectable()
export class TaskStreams {
  private readonly openByCaller = new Map<string, number>();

  constructor(
    private readonly watcher: TaskWatcher,
    private readonly caller: CurrentCaller,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  /** Resolves when the stream has ended: after the final state, a hang-up or the start of shutdown. */
  async serve(
    id: string,
    { afterChunk, asOwner }: StreamOptions,
    response: ServerResponse,
  ): Promise<void> {
    if (response.destroyed) return;
    const release = this.takeSlot();
    const stop = new Cancellation();
    const unfollow = stop.follow(this.lifetime.stopping);
    response.once('close', () => stop.cancel(undefined));
    response.writeHead(200, {
      'Content-Type': 'text/event-stream',
      'Cache-Control': 'no-store, no-transform',
      'X-Accel-Buffering': 'no',
    });

    let stuckBeats = 0;
    const heartbeat = setInterval(() => {
      if (!response.writableNeedDrain) response.write(': heartbeat\n\n');
      else if (++stuckBeats >= 2) response.destroy();
    }, this.settings.heartbeatMs);
    try {
      for await (const event of this.watcher.events(id, afterChunk, stop)) {
        if (stop.cancelled) break;
        const shown = asOwner ? event : withoutEventSecrets(event);
        if (response.write(format(shown))) continue;
        await once(response, 'drain', { signal: stop.signal }).catch(() => {});
        stuckBeats = 0;
      }
      // What a client has not read must not keep the connection.
      if (response.writableNeedDrain) response.destroy();
      else response.end();
    } finally {
      clearInterval(heartbeat);
      unfollow();
      release();
    }
  }

  private takeSlot(): () => void {
    const key = JSON.stringify([this.caller.tenant, this.caller.subject]);
    const count = (): number => this.openByCaller.get(key) ?? 0;
    const limit = this.settings.maxStreamsPerCaller;
    if (count() >= limit) throw new TooManyStreamsException(limit);
    this.openByCaller.set(key, count() + 1);
    return () =>
      count() > 1
        ? this.openByCaller.set(key, count() - 1)
        : this.openByCaller.delete(key);
  }
}

function withoutEventSecrets(event: TaskEvent): TaskEvent {
  if (event.type === 'state')
    return { ...event, task: withoutTaskSecrets(event.task) };
  return event.type === 'chunk'
    ? { ...event, chunk: withoutSecrets(event.chunk) }
    : { ...event, progress: withoutSecrets(event.progress) };
}

/** Only chunks have an id, so `Last-Event-ID` is the last chunk that a client has seen. */
function format(event: TaskEvent): string {
  const frame = (data: unknown): string =>
    `event: ${event.type}\ndata: ${JSON.stringify(data)}\n\n`;
  if (event.type === 'chunk')
    return `id: ${event.index}\n${frame(event.chunk)}`;
  return frame(
    event.type === 'state' ? TaskDto.from(event.task) : event.progress,
  );
}
