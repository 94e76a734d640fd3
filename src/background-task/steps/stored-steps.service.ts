import { Injectable, type Type } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import { Database } from '../../database/index.js';
import { detached } from '../../scope/index.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import type { TaskJob } from '../storage/envelope.js';
import { AT_ONCE, toHold, type Hold } from '../storage/holds/hold.js';
import { idOf } from '../storage/ids.js';
import {
  StepEvents,
  type StepEvent,
  type StepOwner,
} from '../storage/steps.repository.js';
import { callerOf } from '../storage/stored-task.js';
import { TaskDatabase } from '../storage/task-database.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import { PermanentTaskError, QueueUnavailableError } from '../task.errors.js';
import type { TaskHandler } from '../task.types.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';
import type { StepStore } from './step-store.js';

/** A step's effect has happened by the time that its result is stored, so storing is tried for this long in an outage. */
const KEEP_TRYING_MS = 60_000;
const RETRY_MS = 250;

/**
 * Keeps the steps of running tasks in the database.
 *
 * A step's undo task is stored in the same transaction as the step's result, as a hold in the stage
 * `standby`. It is a continuation of the task: the dispatcher starts it if the task fails or is cancelled,
 * and removes it if the task succeeds. So no crash can lose it.
 */
@Injectable()
export class StoredSteps {
  constructor(
    private readonly events: StepEvents,
    private readonly holds: HoldWriter,
    private readonly keys: TaskKeys,
    private readonly registry: TaskRegistry,
    private readonly database: Database,
    private readonly taskDatabase: TaskDatabase,
  ) {}

  storeOf(job: TaskJob): StepStore {
    const owner = { task: String(job.id), taskCreatedAt: job.timestamp };
    const { woken, wokenEarly, skipped } = job.data;
    // A task that has run before reads its finished steps in one query, and not in one for each.
    const hasRunBefore =
      job.attemptsStarted > 1 || job.data.retriedAt !== undefined;
    let finished: Promise<Map<string, StepEvent>> | undefined;
    return {
      identity: idOf(owner),
      flags: { woken, wokenEarly, skipped },
      checkUndo: (type) => void this.undoOf(type),
      start: async (name, value) => {
        const known =
          hasRunBefore &&
          (await (finished ??= this.finishedOf(owner))).get(name);
        if (known) return [known];
        return this.events.add(owner, {
          name,
          event: 'started',
          at: Date.now(),
          value,
        });
      },
      finish: (name, result, undo) =>
        detached(() =>
          throughOutage(() => this.finish(job, owner, name, result, undo)),
        ),
      finishWith: (name, work, undo) =>
        this.database.transaction(async () => {
          const result = await work();
          if (await this.record(job, owner, name, result, undo)) return result;
          // The next attempt gets the other run's result.
          throw new Error(
            `Another run has finished the step "${name}" first, so this run's writes are rolled back`,
          );
        }),
    };
  }

  /** The definition of an undo task. Throws for a class whose options would keep an undo from running. */
  undoOf(type: Type<TaskHandler>): TaskDefinition {
    const task = this.registry.of(type);
    const { debounce, unique } = task.options;
    if (!debounce && !unique) return task;
    throw new PermanentTaskError(
      `${type.name} cannot be an undo task: it is ${debounce ? 'debounced' : 'unique'}, so an undo could be dropped.`,
    );
  }

  /**
   * The task's finished steps by name, without those whose results are large. It is empty if the task's steps
   * have been undone, so that `start` asks the database and finds the `undone` event.
   */
  private async finishedOf(owner: StepOwner): Promise<Map<string, StepEvent>> {
    const events = await detached(() => this.events.list(owner));
    if (events.some(({ event }) => event === 'undone')) return new Map();
    const small = events.filter(
      ({ event, isLarge }) => event === 'finished' && !isLarge,
    );
    return new Map(small.map((step) => [step.name, step]));
  }

  private async finish(
    job: TaskJob,
    owner: StepOwner,
    name: string,
    result: string,
    undo?: Type<TaskHandler>,
  ): Promise<string> {
    if (undo) {
      const isFirst = await this.taskDatabase.transaction(() =>
        this.record(job, owner, name, result, undo),
      );
      return isFirst
        ? result
        : ((await this.events.resultOf(owner, name)) ?? result);
    }
    const earlier = await this.events.add(owner, {
      name,
      event: 'finished',
      at: Date.now(),
      value: result,
    });
    return earlier.find(({ event }) => event === 'finished')?.value ?? result;
  }

  /** Call it in a transaction. Resolves with `false` if another run has finished the step. */
  private async record(
    job: TaskJob,
    owner: StepOwner,
    name: string,
    value: string,
    undo?: Type<TaskHandler>,
  ): Promise<boolean> {
    const hold =
      undo &&
      this.undoHoldOf(job, idOf(owner, name, 'undo'), this.undoOf(undo), value);
    const event = {
      name,
      event: 'finished',
      at: Date.now(),
      value,
      undoTask: hold?.id,
    } as const;
    if (!(await this.events.addInTransaction(owner, event))) return false;
    if (hold) await this.holds.add([hold]);
    return true;
  }

  /**
   * The step's effect has happened, so its undo must be stored whatever the result is. The result may be a reply
   * that the payload's class or schema has already transformed, so the undo task gets it with no further transform.
   */
  private undoHoldOf(
    job: TaskJob,
    id: string,
    task: TaskDefinition,
    result: string,
  ): Hold {
    const predecessor = { id: String(job.id), queue: job.queueName };
    const caller = callerOf({ ...predecessor, data: job.data });
    const payload = result
      ? task.payloads.encodeAsItIs(result)
      : { v: 1, payload: 'null' };
    const undo = newJob(task, payload, {}, caller);
    undo.opts.jobId = id;
    undo.data.trace = job.data.trace;
    const keyed = { id, data: undo.data };
    undo.data.tags = this.keys.tagsIfAny(task, keyed);
    const terms = {
      ...this.keys.limitIfAny(task, keyed),
      after: predecessor,
      follows: predecessor.id,
    };
    return { ...toHold(undo, terms), stage: 'standby', checkAt: AT_ONCE };
  }
}

async function throughOutage<T>(work: () => Promise<T>): Promise<T> {
  for (const until = Date.now() + KEEP_TRYING_MS; ;) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof QueueUnavailableError) || Date.now() > until)
        throw error;
      await delay(RETRY_MS, undefined, { ref: false });
    }
  }
}
