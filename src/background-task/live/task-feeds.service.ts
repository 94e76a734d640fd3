import { Injectable } from '@nestjs/common';
import { QueueEvents, type QueueEventsListener } from 'bullmq';
import {
  ApplicationLifetime,
  Cancellation,
  detached,
} from '../../scope/index.js';
import { ChunkLog } from '../storage/chunk-log.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { toTaskInfo } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskInfo } from '../task.types.js';

const EVENTS = [
  'active',
  'progress',
  'completed',
  'failed',
  'delayed',
  'waiting',
  'changed',
];
const MAX_POLL_MS = 1000;

export interface Snapshot {
  task: TaskInfo;
  chunks: ChunkLog;
  lastChunk: number;
}

/** One task's latest snapshot, read once for all its watchers in this process. */
class TaskFeed {
  watchers = 0;
  queue?: string;
  /**
   * Watchers wait on this. It is cancelled, and replaced with a new one, when the task may have changed since
   * the snapshot was read.
   */
  freshness = new Cancellation();
  private snapshot?: Promise<Snapshot>;
  private timer?: NodeJS.Timeout;

  constructor(private readonly load: (feed: TaskFeed) => Promise<Snapshot>) {
    this.poll(25);
  }

  read(): Promise<Snapshot> {
    return (this.snapshot ??= detached(() => this.load(this)));
  }

  invalidate(): void {
    const stale = this.freshness;
    this.freshness = new Cancellation();
    this.snapshot = undefined;
    stale.cancel(undefined);
  }

  close(): void {
    clearTimeout(this.timer);
  }

  /** The feed also polls, since events are missed during an outage, and now and then on PostgreSQL. */
  private poll(delayMs: number): void {
    this.timer = setTimeout(() => {
      this.invalidate();
      this.poll(Math.min(delayMs * 2, MAX_POLL_MS));
    }, delayMs);
  }
}

/** The feeds of the watched tasks. They share one subscription per queue, opened on first need. */
@Injectable()
export class TaskFeeds {
  private readonly feeds = new Map<string, TaskFeed>();
  private readonly subscriptions = new Map<string, QueueEvents>();

  constructor(
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    private readonly lifetime: ApplicationLifetime,
  ) {
    lifetime.onShutdown('close', () =>
      Promise.all(
        [...this.subscriptions.values()].map((events) => events.close()),
      ),
    );
  }

  /** The number of tasks being watched. */
  get size(): number {
    return this.feeds.size;
  }

  /** Pair each call with `leave`. */
  join(id: string): TaskFeed {
    const feed =
      this.feeds.get(id) ?? new TaskFeed((self) => this.load(id, self));
    this.feeds.set(id, feed);
    feed.watchers++;
    // The new watcher may know of a change that is newer than the snapshot, such as a retry that it has just asked for.
    feed.invalidate();
    return feed;
  }

  leave(id: string, feed: TaskFeed): void {
    if (--feed.watchers > 0) return;
    feed.close();
    this.feeds.delete(id);
  }

  private async load(id: string, feed: TaskFeed): Promise<Snapshot> {
    const stored = await this.reader.require(id, feed.queue);
    feed.queue = stored.queue;
    this.subscribe(stored.queue);
    const chunks = new ChunkLog(this.queues.get(stored.queue), stored.id);
    // The chunks are read after the task, so that a final state comes with all of them.
    const lastChunk = stored.place ? await chunks.lastIndex() : 0;
    return { task: toTaskInfo(stored), chunks, lastChunk };
  }

  private subscribe(queue: string): void {
    if (
      !this.backend.notifies ||
      this.subscriptions.has(queue) ||
      this.lifetime.graceOver.cancelled
    )
      return;
    const connection = this.backend.patientConnection;
    const events = new QueueEvents(queue, {
      connection,
      prefix: this.backend.prefix,
      autorun: false,
      blockingTimeout: 2000,
    });
    this.subscriptions.set(queue, events);
    const onEvent = ({ jobId }: { jobId: string }): void =>
      this.feeds.get(jobId)?.invalidate();
    for (const name of EVENTS)
      events.on(name as keyof QueueEventsListener, onEvent);
    // Polling covers an outage, and the next read replaces a subscription that failed to start.
    events.on('error', () => {});
    events.run().catch(() => {
      this.subscriptions.delete(queue);
      events.close().catch(() => {});
    });
  }
}
