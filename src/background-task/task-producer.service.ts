import { Injectable } from '@nestjs/common';
import { SpanKind } from '@opentelemetry/api';
import { createHash, randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import {
  assertNotAbandoned,
  callerToCarry,
  inSpan,
  traceHeaders,
  type Caller,
} from '../scope/index.js';
import { BacklogLimit } from './storage/backlog-limit.service.js';
import {
  DEFAULT_PRIORITY,
  ENVELOPE_VERSION,
  fromNewJob,
  type NewJob,
  type StoredTask,
} from './storage/envelope.js';
import { toTaskInfo } from './storage/task-info.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskWriter } from './storage/task-writer.service.js';
import type { TaskDefinition } from './task-definition.js';
import { InvalidTaskError, TaskConflictError } from './task.errors.js';
import type { EnqueuedTask, EnqueueOptions } from './task.types.js';

const MAX_TASKS_PER_CALL = 10_000;
const MAX_DELAY_MS = 10 * 365 * 86_400_000;

export interface TaskOrder {
  task: TaskDefinition;
  payload: unknown;
  options?: EnqueueOptions;
}

/** The way in for every task: check it, wrap it with its caller, and store it. */
@Injectable()
export class TaskProducer {
  constructor(
    private readonly writer: TaskWriter,
    private readonly reader: TaskReader,
    private readonly backlog: BacklogLimit,
  ) {}

  produce(orders: TaskOrder[]): Promise<EnqueuedTask[]> {
    const spanName = `enqueue ${orders[0]?.task.name}`;
    return inSpan(spanName, { kind: SpanKind.PRODUCER }, async () => {
      assertNotAbandoned();
      demand(
        orders.length <= MAX_TASKS_PER_CALL,
        `One call takes at most ${MAX_TASKS_PER_CALL} tasks`,
      );
      const caller = callerToCarry();
      const jobs = orders.map((order) => toJob(order, caller));
      const repeats = new Map<NewJob, StoredTask>();
      const keyed = jobs.filter(({ data }) => data.nonce);

      for (const after of new Set(jobs.map(({ data }) => data.after))) {
        if (after !== undefined)
          demand(!!(await this.find(after)), 'after names no known task');
      }
      if (keyed.length > 0) await this.findRepeats(keyed, repeats);
      const fresh = jobs.filter((job) => !repeats.has(job));
      this.backlog.reserve(fresh.map(({ queue }) => queue));
      await this.writer.write(fresh);
      // Of simultaneous enqueues with one key the queue keeps the first, so see which that was.
      if (keyed.length > 0) await this.findRepeats(keyed, repeats);

      return jobs.map((job) => {
        const earlier = repeats.get(job);
        const task = earlier
          ? toTaskInfo(earlier)
          : toTaskInfo(fromNewJob(job), caller);
        return Object.assign(task, { repeated: earlier !== undefined });
      });
    });
  }

  private async findRepeats(
    keyed: NewJob[],
    repeats: Map<NewJob, StoredTask>,
  ): Promise<void> {
    const seen = new Map<string, StoredTask>();
    for (const job of keyed.filter((candidate) => !repeats.has(candidate))) {
      const { jobId } = job.opts;
      const first =
        seen.get(jobId) ??
        (await this.find(jobId, job.queue)) ??
        fromNewJob(job);
      seen.set(jobId, first);
      if (first.data.nonce === job.data.nonce) continue;
      if (
        !isDeepStrictEqual(
          JSON.parse(first.data.payload),
          JSON.parse(job.data.payload),
        )
      ) {
        throw new TaskConflictError(
          'This idempotency key was already used with another payload.',
        );
      }
      repeats.set(job, first);
    }
  }

  private async find(
    id: string,
    queue?: string,
  ): Promise<StoredTask | undefined> {
    const own = this.writer.uncommitted(id);
    // Only a key can have been committed by somebody else as well.
    return own && !own.data.nonce
      ? own
      : ((await this.reader.find(id, queue)) ?? own);
  }
}

function toJob(
  { task, payload, options = {} }: TaskOrder,
  caller: Caller,
): NewJob {
  const {
    delayMs,
    runAt,
    priority = DEFAULT_PRIORITY,
    idempotencyKey: key,
    after,
  } = options;
  const timestamp = Date.now();
  const delay = Math.ceil(
    runAt ? Math.max(0, +runAt - timestamp) : (delayMs ?? 0),
  );
  demand(delayMs === undefined || !runAt, 'Give delayMs or runAt, not both');
  demand(
    delay >= 0 && delay <= MAX_DELAY_MS,
    'delayMs or runAt must be a time within ten years',
  );
  demand(
    Number.isInteger(priority) && priority >= 1 && priority <= 100,
    'priority must be a whole number from 1 to 100',
  );
  demand(
    key === undefined || (key.length >= 1 && key.length <= 255),
    'The idempotency key must be 1 to 255 characters long',
  );

  const { subject, roles, tenant, correlationId } = caller;
  return {
    queue: task.queue,
    name: task.name,
    data: {
      v: ENVELOPE_VERSION,
      payload: task.encodePayload(payload),
      caller: JSON.stringify({ subject, roles, tenant, correlationId }),
      trace: traceHeaders(),
      after,
      delayMs: after ? delay : undefined,
      nonce: key && randomUUID(),
    },
    // Every task has a priority, since BullMQ runs those without one ahead of all the others.
    opts: {
      jobId: key ? idOf([tenant, subject, task.name, key]) : randomUUID(),
      timestamp,
      delay: after ? 0 : delay,
      priority,
    },
  };
}

/** The same parts always give the same id, shaped as a UUID. */
function idOf(parts: unknown[]): string {
  const hex = createHash('sha256').update(JSON.stringify(parts)).digest('hex');
  return hex.replace(
    /^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/,
    '$1-$2-8$3-8$4-$5',
  );
}

function demand(condition: boolean, rule: string): void {
  if (!condition) throw new InvalidTaskError(`${rule}.`);
}
