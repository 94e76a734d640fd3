import { Injectable } from '@nestjs/common';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import { Uniqueness } from '../enqueue/uniqueness.service.js';
import { StepEvents } from '../storage/steps.repository.js';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import type { Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { distinct, idsOf, toPages } from '../storage/pages.js';
import { holdOf, weightOf, type StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskRegistry } from '../task-registry.service.js';
import { Batches } from '../waiting/batches.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { endingOf, Endings } from '../waiting/endings.service.js';

/**
 * Runs failed or cancelled tasks again. For a batch, those are the members that did not succeed.
 *
 * A retry always goes through a hold, which gives it three things: it takes a new turn in its key, it
 * commits together with the continuations that it revives, and it survives the removal of its old job.
 */
@Injectable()
export class TaskRetrier {
  constructor(
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly batches: Batches,
    private readonly endings: Endings,
    private readonly dispatcher: Dispatcher,
    private readonly steps: StepEvents,
    private readonly uniqueness: Uniqueness,
    private readonly keys: TaskKeys,
    private readonly registry: TaskRegistry,
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
  ) {}

  /** Resolves with the tasks that may not be retried, each with the reason. The others are retried. */
  async retry(tasks: StoredTask[]): Promise<Map<string, string>> {
    const refused = await this.objectionsTo(tasks);
    const others = tasks.filter(({ id }) => !refused.has(id));
    for (const page of toPages(others, weightOf)) {
      for (const [id, blocker] of await this.retryPage(page))
        refused.set(
          id,
          `The task cannot be retried: the task ${blocker.id} has its unique key now, and has not ended.`,
        );
    }
    this.dispatcher.wake();
    return refused;
  }

  /** A retry would skip a task's finished steps, although their undo tasks have taken their effects back. */
  private async objectionsTo(
    tasks: StoredTask[],
  ): Promise<Map<string, string>> {
    const objections = new Map<string, string>();
    for (const id of await this.steps.withUndo(idsOf(tasks)))
      objections.set(
        id,
        'The task cannot be retried: its finished steps are undone when it fails or is cancelled. Enqueue a new task.',
      );
    for (const { id, hold } of tasks) {
      if (hold?.counts?.total && (await this.membersToRetry(id)).length === 0)
        objections.set(
          id,
          'The batch cannot be retried: each member that did not succeed has been deleted, or its steps are undone.',
        );
    }
    return objections;
  }

  /** The members of a batch that did not succeed, and that have no undone steps. */
  private async membersToRetry(batch: string): Promise<string[]> {
    const ids: string[] = [];
    for await (const members of this.holds.members(batch)) {
      const page = idsOf(members.filter(({ stage }) => stage !== 'succeeded'));
      const undone = new Set(await this.steps.withUndo(page));
      ids.push(...page.filter((id) => !undone.has(id)));
    }
    return ids;
  }

  /** Resolves with the tasks that are left out because another has their unique key, each with that other task. */
  private async retryPage(
    tasks: StoredTask[],
  ): Promise<Map<string, StoredTask>> {
    // The dispatcher may not have recorded these ends yet. They must take effect before they are undone.
    const jobs = tasks.filter(({ hold }) => !hold);
    await this.dispatcher.record(jobs.flatMap(endingOf));
    const newHolds: Hold[] = [];
    for (const task of tasks) newHolds.push(await this.endedHoldOf(task));

    return this.holds.exclusively(async () => {
      const blockers = await this.uniqueness.reclaim(tasks);
      const isFree = ({ id }: { id: string }): boolean => !blockers.has(id);
      // Two kinds of hold do not record how their task ended: one that exists only because a continuation
      // waits for the task, and an unfinished one whose job was already in the queue. These are replaced with
      // new holds.
      const own = (await this.holds.find(idsOf(tasks.filter(isFree)))).filter(
        (hold) =>
          !hold.predecessorOnly && (!hold.hasSleepingJob || hold.endedAt),
      );
      const hasOwn = new Set(idsOf(own));
      const added = newHolds.filter(isFree).filter(({ id }) => !hasOwn.has(id));
      await this.holds.remove(idsOf(added));
      await this.holds.insert(added);
      // Only holds that have ended without success are restarted. Any other has just been retried by another
      // caller.
      const ended = [...own, ...added].filter(
        ({ endedAt, stage }) => endedAt && stage !== 'succeeded',
      );
      await this.endings.passOn(
        ended.map((hold) => ({ ...hold, data: undefined })),
      );
      const ids: string[] = [];
      for (const hold of ended)
        ids.push(...(hold.counts?.total ? await this.reopen(hold) : [hold.id]));
      await this.revive(ids);
      return blockers;
    });
  }

  /** The hold that an ended task gets if it has none. */
  private async endedHoldOf(task: StoredTask): Promise<Hold> {
    const terms = this.keys.limitIfAny(this.registry.named(task.name), task);
    const predecessor =
      task.data.after && (await this.reader.find(task.data.after));
    if (predecessor && predecessor.state !== 'succeeded')
      terms.after = { id: predecessor.id, queue: predecessor.queue };
    const stage = task.state === 'failed' ? 'failed' : 'cancelled';
    return { ...holdOf(task, terms), stage, endedAt: Date.now() };
  }

  /** Resolves with the ids of the members to run again. */
  private async reopen(batch: Hold): Promise<string[]> {
    delete batch.counts?.cancelAsked;
    await this.holds.save([batch]);
    return this.membersToRetry(batch.id);
  }

  /** Makes these tasks due at once. The continuations that their ends had cancelled wait for them again. */
  private async revive(ids: string[]): Promise<void> {
    const holds = await this.withContinuations(ids);
    await this.batches.count(holds, -1);
    await this.forgetRemovedPredecessors(holds);
    const retried = new Set(ids);
    await this.moves.restart(
      holds.map((hold) => ({
        ...hold,
        queue: this.queueFor(hold),
        runAt: retried.has(hold.id)
          ? Math.min(hold.runAt, Date.now())
          : hold.runAt,
      })),
    );
  }

  /** A cancelled continuation stays cancelled if another task has its unique key by now. */
  private async withContinuations(ids: string[]): Promise<Hold[]> {
    const holds = await this.moves.withCancelledContinuations(ids);
    const named = new Set(ids);
    const unique = holds.filter(
      ({ id, name }) =>
        !named.has(id) && this.registry.named(name)?.options.unique,
    );
    if (unique.length === 0) return holds;
    const tasks = await this.reader.findMany(idsOf(unique));
    const blockers = await this.uniqueness.reclaim([...tasks.values()]);
    return this.moves.withCancelledContinuations(ids, [...blockers.keys()]);
  }

  /** A task whose queue is no longer registered is retried in the queue that its class has now. */
  private queueFor({ queue, name }: Hold): string {
    if (this.queues.names.includes(queue)) return queue;
    return this.registry.named(name)?.queue ?? queue;
  }

  /** A continuation that was cancelled by hand does not wait for a predecessor that is no longer kept. */
  private async forgetRemovedPredecessors(holds: Hold[]): Promise<void> {
    const waiting = holds.filter(
      (hold) => hold.after && !hold.cancelledByPredecessor,
    );
    const ids = distinct(waiting.map(({ after }) => after?.id));
    const kept = new Set(idsOf(await this.holds.find(ids)));
    for (const queue of distinct(waiting.map(({ after }) => after?.queue))) {
      const unsure = ids.filter((id) => !kept.has(id));
      for (const id of await this.reader.existing(unsure, queue)) kept.add(id);
    }
    const free = waiting.filter(({ after }) => !kept.has(String(after?.id)));
    await this.holds.save(free.map((hold) => ({ ...hold, after: undefined })));
  }
}
