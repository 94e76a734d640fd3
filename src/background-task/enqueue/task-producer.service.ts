import { Injectable } from '@nestjs/common';
import { SpanKind } from '@opentelemetry/api';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import {
  assertNotAbandoned,
  callerToCarry,
  inSpan,
  type Caller,
} from '../../scope/index.js';
import { toHold } from '../storage/holds/hold.js';
import { BATCH, idOf } from '../storage/ids.js';
import { fromHold, fromNewJob, toTaskInfo } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import type { EnqueuedTask, EnqueueOptions } from '../task.types.js';
import { withStageOfCounts } from '../waiting/batches.service.js';
import { hashOfPayload } from './payload-hash.js';
import { demand } from './option-checks.js';
import type { Repeats } from './repeats.service.js';
import {
  afterOf,
  newJob,
  TaskDrafts,
  type Draft,
  type Predecessors,
  type TaskOrder,
} from './task-drafts.service.js';
import { TaskWriter } from './task-writer.service.js';

const MAX_TASKS_PER_CALL = 10_000;

/** The way in for every task: check it, wrap it with its caller, and store it. */
@Injectable()
export class TaskProducer {
  constructor(
    private readonly drafts: TaskDrafts,
    private readonly writer: TaskWriter,
  ) {}

  produce(orders: TaskOrder[]): Promise<EnqueuedTask[]> {
    return this.begin(orders, async (caller, predecessors) => {
      const drafts = await this.drafts.of(orders, caller, predecessors);
      const repeats = await this.writer.write(drafts);
      // If several enqueues of this call were debounced into one new task, the first counts as having made it.
      const made = new Set(drafts.map(({ job }) => job.opts.jobId));
      return drafts.map((draft) => answer(draft, caller, repeats, made));
    });
  }

  /**
   * The batch's idempotency key is `shared.idempotencyKey`. If that is unset and every member has a key, the
   * batch's key is a hash of the members' keys. A second call with the same keys then returns the first
   * batch.
   */
  produceBatch(
    task: TaskDefinition,
    orders: TaskOrder[],
    shared: EnqueueOptions = {},
  ): Promise<EnqueuedTask> {
    let { idempotencyKey } = shared;
    // Normally each member waits for the task in `after`. An empty batch has no members, so the batch itself
    // waits for that task.
    const whole = { task, payload: undefined, options: shared };
    return this.begin(
      orders.length > 0 ? orders : [whole],
      async (caller, predecessors) => {
        const keys = orders.map(({ options }) => options?.idempotencyKey);
        if (keys.length > 0 && keys.every(Boolean))
          idempotencyKey ??= idOf(keys);
        const { name, queue, access } = task;
        const kind = { name: BATCH + name, queue, access };
        const job = newJob(
          kind,
          { v: 1, payload: 'null' },
          { idempotencyKey },
          caller,
        );
        const members = await this.drafts.of(
          orders,
          caller,
          predecessors,
          job.opts.jobId,
        );
        if (idempotencyKey)
          job.data.given = idOf(
            orders.map(({ payload }) => hashOfPayload(payload)),
          );
        const total = new Set(members.map(({ job }) => job.opts.jobId)).size;
        const counts = { total, succeeded: 0, failed: 0, cancelled: 0 };
        const after = total === 0 ? afterOf(shared, predecessors) : undefined;
        const hold = { ...toHold(job, { after }), counts };
        const batch = { job, hold: after ? hold : withStageOfCounts(hold) };
        const repeats = await this.writer.writeBatch(batch, members);
        return answer(batch, caller, repeats, new Set([job.opts.jobId]));
      },
    );
  }

  private begin<T>(
    orders: TaskOrder[],
    store: (caller: Caller, predecessors?: Predecessors) => Promise<T>,
  ): Promise<T> {
    const spanName = `enqueue ${orders[0]?.task.name}`;
    const enqueue = async (): Promise<T> => {
      assertNotAbandoned();
      await ForeignTransaction.refuse('An enqueue');
      demand(
        orders.length <= MAX_TASKS_PER_CALL,
        `One call takes at most ${MAX_TASKS_PER_CALL} tasks`,
      );
      const predecessors = orders.some((o) => o.options?.after !== undefined)
        ? await this.drafts.predecessorsOf(orders)
        : undefined;
      return store(callerToCarry(), predecessors);
    };
    return inSpan(spanName, { kind: SpanKind.PRODUCER }, () =>
      Transaction.admit(enqueue),
    );
  }
}

/**
 * What the enqueue returns for one draft. `made` has the ids of the tasks that this call created. Each id is
 * removed when it is first returned, so a later draft that was merged into the same task gets `repeated:
 * true`.
 */
function answer(
  draft: Draft,
  caller: Caller,
  repeats: Repeats,
  made: Set<string>,
): EnqueuedTask {
  const earlier = repeats.get(draft);
  if (earlier) return Object.assign(toTaskInfo(earlier), { repeated: true });
  const task = draft.hold ? fromHold(draft.hold) : fromNewJob(draft.job);
  const repeated = !made.delete(task.id);
  return Object.assign(toTaskInfo(task, caller), { repeated });
}
