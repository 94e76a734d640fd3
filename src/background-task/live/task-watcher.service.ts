import { Injectable, ServiceUnavailableException } from '@nestjs/common';
import { isDeepStrictEqual } from 'node:util';
import { Observable } from 'rxjs';
import {
  ambient,
  ApplicationLifetime,
  Cancellation,
} from '../../scope/index.js';
import { Slots } from '../running/slots.service.js';
import { isFinal } from '../task-life.js';
import type { TaskEvent, TaskInfo } from '../task.types.js';
import { TaskFeeds, type Snapshot } from './task-feeds.service.js';

/** The least time between two reads of one task, which bounds what a busy task costs its watchers. */
const MIN_INTERVAL_MS = 10;

export interface WatchOptions {
  /** Leaves out the chunks up to and including this index. */
  afterChunk?: number;
  /** Stops watching, as the signal of the surrounding request or task also does. */
  signal?: AbortSignal;
}

/** What one watcher has been told so far. */
interface Cursor {
  task?: TaskInfo;
  progress: unknown;
  chunk: number;
}

/** Turns a task's snapshots into events. Nothing is buffered: a slow watcher just reads later. */
@Injectable()
export class TaskWatcher {
  constructor(
    private readonly feeds: TaskFeeds,
    private readonly slots: Slots,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  /** Ends after the final state, or when `stop` is cancelled. It waits out an outage of the queue. */
  async *events(
    id: string,
    afterChunk: number,
    stop: Cancellation,
  ): AsyncGenerator<TaskEvent> {
    const cursor: Cursor = { progress: null, chunk: afterChunk };
    const feed = this.feeds.join(id);
    try {
      while (!stop.cancelled) {
        const { freshness } = feed;
        try {
          const snapshot = await feed.read();
          yield* changes(snapshot, cursor);
          if (isFinal(snapshot.task.state)) return;
        } catch (error) {
          if (!(error instanceof ServiceUnavailableException)) throw error;
        }
        await either(freshness, stop);
        await stop.pause(MIN_INTERVAL_MS);
      }
    } finally {
      this.feeds.leave(id, feed);
    }
  }

  /** `events` as an Observable, which fails with the reason when it is stopped early. */
  observe(id: string, options: WatchOptions = {}): Observable<TaskEvent> {
    return new Observable((subscriber) => {
      const stop = new Cancellation();
      for (const source of [
        options.signal,
        ambient().scope?.cancellation,
        this.lifetime.graceOver,
      ]) {
        if (source) subscriber.add(stop.follow(source));
      }
      stop.subscribe((reason) => subscriber.error(reason));
      const pump = async (): Promise<void> => {
        for await (const event of this.events(
          id,
          options.afterChunk ?? 0,
          stop,
        ))
          subscriber.next(event);
      };
      this.slots.whileWaitingFor(id, pump).then(
        () => subscriber.complete(),
        (error: unknown) => subscriber.error(error),
      );
      return () => stop.cancel(undefined);
    });
  }
}

async function* changes(
  snapshot: Snapshot,
  cursor: Cursor,
): AsyncGenerator<TaskEvent> {
  const { task, chunks, lastChunk } = snapshot;
  const changed =
    task.state !== cursor.task?.state || task.attempts !== cursor.task.attempts;
  cursor.task = task;
  if (changed && !isFinal(task.state)) yield { type: 'state', task };
  while (cursor.chunk < lastChunk) {
    const page = await chunks.after(cursor.chunk);
    if (page.length === 0) break;
    for (const { index, chunk } of page) {
      cursor.chunk = index;
      yield { type: 'chunk', index, chunk };
    }
  }
  if (!isDeepStrictEqual(task.progress, cursor.progress)) {
    cursor.progress = task.progress;
    yield { type: 'progress', progress: task.progress };
  }
  if (isFinal(task.state)) yield { type: 'state', task };
}

/** Resolves when one of the two is cancelled, and leaves no listener on either. */
async function either(
  first: Cancellation,
  second: Cancellation,
): Promise<void> {
  let unsubscribers: (() => void)[] = [];
  await new Promise((resolve) => {
    unsubscribers = [first.subscribe(resolve), second.subscribe(resolve)];
  });
  for (const unsubscribe of unsubscribers) unsubscribe();
}
