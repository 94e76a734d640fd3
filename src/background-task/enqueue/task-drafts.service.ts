import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { detached, traceHeaders, type Caller } from '../../scope/index.js';
import type { StoredPayload } from '../payloads/payload-codec.js';
import { distinct } from '../storage/pages.js';
import type { NewJob } from '../storage/envelope.js';
import { toHold, type Hold, type Terms } from '../storage/holds/hold.js';
import { idOf } from '../storage/ids.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { failuresBefore } from '../task-failed.event.js';
import type { EnqueueOptions } from '../task.types.js';
import {
  demand,
  isWholeNumber,
  MAX_DELAY_MS,
  toDelay,
  toPriority,
} from './option-checks.js';
import { hashOfPayload } from './payload-hash.js';
import { TaskKeys } from './task-keys.service.js';

export interface TaskOrder {
  task: TaskDefinition;
  payload: unknown;
  options?: EnqueueOptions;
}

/**
 * A checked task, ready to be stored. A task that must wait for other tasks has a `hold`, a row of
 * `task_holds`, and its job is added only when that wait is over. Any other task's job goes straight to its
 * queue.
 */
export interface Draft {
  job: NewJob;
  hold?: Hold;
}

export type Predecessors = ReadonlyMap<string, StoredTask>;

/** Checks what a caller asks for, and works out what each task has to wait for. */
@Injectable()
export class TaskDrafts {
  constructor(
    private readonly keys: TaskKeys,
    private readonly reader: TaskReader,
  ) {}

  /** The tasks that the orders name in `after`: committed, or of the surrounding transaction. */
  async predecessorsOf(orders: TaskOrder[]): Promise<Predecessors> {
    const ids = distinct(orders.map(({ options }) => options?.after));
    const found = await this.reader.findMany(ids);
    const unseen = ids.filter((id) => !found.has(id));
    // A transaction with a stricter isolation does not see what was committed after it began.
    const late = await detached(() => this.reader.findMany(unseen));
    return new Map([...found, ...late]);
  }

  async of(
    orders: TaskOrder[],
    caller: Caller,
    predecessors?: Predecessors,
    batch?: string,
  ): Promise<Draft[]> {
    const drafts: Draft[] = [];
    for (const order of orders) {
      const { task, payload, options = {} } = order;
      const encoding = task.encodePayload(payload);
      const stored = 'then' in encoding ? await encoding : encoding;
      const job = newJob(task, stored, options, caller);
      drafts.push(this.draft(order, job, predecessors, batch));
    }
    return drafts;
  }

  private draft(
    { task, payload, options = {} }: TaskOrder,
    job: NewJob,
    predecessors?: Predecessors,
    batch?: string,
  ): Draft {
    if (job.data.nonce) job.data.given = hashOfPayload(payload);
    const keyed = { id: job.opts.jobId, data: job.data };
    job.data.tags = this.keys.tagsOf(task, keyed);
    job.data.unique = this.keys.uniqueKeyOf(task, keyed);
    demand(
      !(job.data.unique && batch),
      `${task.name} is unique, so it joins no batch: the batch could not count a task that exists already`,
    );
    const after = afterOf(options, predecessors);
    const limit = this.keys.limitOf(task, keyed);
    const series = this.keys.seriesOf(task, keyed);
    const follows = predecessors?.get(String(options.after))?.id;
    if (!follows && !limit.key && !series && !batch) return { job };

    const terms: Terms = { ...limit, after, follows, series, batch };
    job.data.batch = batch;
    if (series && task.options.debounce) {
      const { quietMs, maxWaitMs = MAX_DELAY_MS } = task.options.debounce;
      const { after, delayMs, runAt, idempotencyKey } = options;
      demand(
        (batch ?? after ?? delayMs ?? runAt ?? idempotencyKey) === undefined,
        `${task.name} is debounced, so it takes no after, delayMs, runAt or idempotencyKey, and joins no batch`,
      );
      job.opts.delay = quietMs;
      terms.debounceDeadline = job.opts.timestamp + maxWaitMs;
    }
    return { job, hold: toHold(job, terms) };
  }
}

/** Wraps a payload's text with its caller. */
export function newJob(
  { name, queue, access }: Pick<TaskDefinition, 'name' | 'queue' | 'access'>,
  { v, payload, settled, transformed }: StoredPayload,
  {
    delayMs,
    runAt,
    priority,
    idempotencyKey: key,
    expiresAfterMs,
  }: EnqueueOptions,
  caller: Caller,
): NewJob {
  const { subject, roles, tenant, correlationId } = caller;
  demand(delayMs === undefined || !runAt, 'Give delayMs or runAt, not both');
  demand(
    key === undefined || (key.length >= 1 && key.length <= 255),
    'The idempotency key must be 1 to 255 characters long',
  );
  demand(
    expiresAfterMs === undefined ||
      isWholeNumber(expiresAfterMs, 1, MAX_DELAY_MS),
    'expiresAfterMs must be a whole number from 1, within ten years',
  );
  const timestamp = Date.now();
  const until = runAt ? new Date(+runAt) : (delayMs ?? 0);
  return {
    queue,
    name,
    data: {
      v,
      payload,
      settled,
      transformed,
      caller: JSON.stringify({ subject, roles, tenant, correlationId }),
      trace: traceHeaders(),
      nonce: key && randomUUID(),
      access: access === 'owner' ? undefined : access,
      expiresAfterMs,
      failures: failuresBefore.get(caller),
    },
    opts: {
      jobId: key ? idOf(tenant, subject, name, key) : randomUUID(),
      timestamp,
      delay: toDelay(until, 'delayMs or runAt', timestamp),
      // Every task has a priority, since BullMQ runs jobs without one ahead of all the others.
      priority: toPriority(priority),
    },
  };
}

/** What a continuation has to wait for. Nothing, if its predecessor has succeeded already. */
export function afterOf(
  { after: id, onFailure }: EnqueueOptions,
  predecessors?: Predecessors,
): Terms['after'] {
  demand(
    onFailure === undefined || onFailure === 'cancel' || onFailure === 'run',
    "onFailure must be 'cancel' or 'run'",
  );
  if (id === undefined) return undefined;
  const predecessor = predecessors?.get(id);
  demand(predecessor !== undefined, 'after names no known task');
  if (predecessor.state === 'succeeded') return undefined;
  return {
    id: predecessor.id,
    queue: predecessor.queue,
    runAnyway: onFailure === 'run',
  };
}
