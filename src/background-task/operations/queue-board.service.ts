import { Injectable, NotFoundException } from '@nestjs/common';
import { callerToCarry } from '../../scope/index.js';
import { logAction } from '../control/action-log.js';
import type { JobQueue } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskMonitor } from '../task-monitor.service.js';
import type { Backlog, QueueAction, QueueInfo } from './operations.types.js';
import { TaskFinder } from './task-finder.service.js';

const MAX_BACKLOG_GROUPS = 50;
/** A field of a queue's metadata, with a `QueueAction` as JSON. BullMQ keeps the pause there too, so neither is lost alone. */
const LAST_ACTION = 'lastAction';

/** The queues as an operator sees them: their counts, what fills them, and their pauses. */
@Injectable()
export class QueueBoard {
  constructor(
    private readonly finder: TaskFinder,
    private readonly monitor: TaskMonitor,
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
  ) {}

  async list(): Promise<QueueInfo[]> {
    const infos: QueueInfo[] = [];
    for (const name of this.queues.names) infos.push(await this.infoOf(name));
    for (const name of await this.queues.unregistered()) {
      const info = await this.infoOf(name);
      if (info.waiting + info.delayed + info.running > 0) infos.push(info);
    }
    return infos;
  }

  async backlog(queue: string): Promise<Backlog> {
    await this.named(queue);
    const tasks = await this.finder.find(
      { queue, unfinished: true },
      { withTenants: true },
    );
    const names = mostFrequent(tasks.map(({ name }) => name));
    const tenants = mostFrequent(tasks.map(({ tenant }) => tenant || null));
    return {
      total: tasks.length,
      byName: names.map(([name, count]) => ({ name, count })),
      byTenant: tenants.map(([tenant, count]) => ({ tenant, count })),
    };
  }

  /** A pause of a paused queue changes nothing, so the queue goes on naming whoever paused it first. */
  async act(name: string, action: QueueAction['action']): Promise<QueueInfo> {
    const caller = callerToCarry();
    const queue = await this.named(name);
    const wasPaused = await answered(queue.isPaused());
    await answered(queue[action]());
    logAction(caller, action, { queue: name });
    if (wasPaused !== (action === 'pause')) {
      const record: QueueAction = {
        action,
        by: caller.subject ?? null,
        at: new Date(),
      };
      const meta = { [LAST_ACTION]: JSON.stringify(record) };
      await answered(queue.getBackend().setQueueMeta(meta));
    }
    return this.infoOf(name);
  }

  private async infoOf(name: string): Promise<QueueInfo> {
    const queue = await this.named(name);
    const { queue: _name, ...depth } = await answered(
      this.monitor.depthOf(queue),
    );
    // Only the first release left cancelled tasks among the unfinished jobs, so those are not searched.
    const ended = await this.finder.find(
      { queue: name },
      { states: ['failed', 'cancelled'], places: ['failed'] },
    );
    const failed = ended.filter(({ state }) => state === 'failed').length;
    const paused = await answered(queue.isPaused());
    return {
      name,
      paused,
      lastAction: await lastActionOn(queue, paused),
      workers: (await this.monitor.liveWorkers()).get(name) ?? 0,
      ...depth,
      succeeded: await this.jobs.count(name, 'completed'),
      failed,
      cancelled: ended.length - failed,
    };
  }

  private async named(name: string): Promise<JobQueue> {
    const { queues } = this;
    if (
      queues.names.includes(name) ||
      (await queues.unregistered()).includes(name)
    )
      return queues.get(name);
    throw new NotFoundException('There is no queue with this name.');
  }
}

/** A pause or a resume through BullMQ's own API leaves no record. The record then contradicts the queue, and is not shown. */
async function lastActionOn(
  queue: JobQueue,
  paused: boolean,
): Promise<QueueAction | null> {
  const json = await answered(
    queue.getBackend().getQueueMetaField(LAST_ACTION),
  );
  if (!json) return null;
  const record: QueueAction = JSON.parse(json);
  if ((record.action === 'pause') !== paused) return null;
  return { ...record, at: new Date(record.at) };
}

function mostFrequent<T>(values: T[]): [value: T, count: number][] {
  const counts = new Map<T, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].sort(([, a], [, b]) => b - a).slice(0, MAX_BACKLOG_GROUPS);
}
