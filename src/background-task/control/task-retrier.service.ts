import { Injectable } from '@nestjs/common';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import { distinct, idsOf, toPages } from '../storage/bulk.js';
import { AT_ONCE, type Hold } from '../storage/hold.js';
import { COLUMNS, Holds } from '../storage/holds.repository.js';
import { holdOf, type StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskRegistry } from '../task-registry.service.js';
import { Batches } from '../waiting/batches.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { endingOf, Endings } from '../waiting/endings.service.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';

/**
 * Runs failed or cancelled tasks again, or the members of a batch that did not succeed. A retry
 * always goes through a hold. So it takes its turn in its key, it commits together with the
 * continuations that it revives, and it survives the removal of the old job.
 */
@Injectable()
export class TaskRetrier {
  constructor(
    private readonly holds: Holds,
    private readonly writer: HoldWriter,
    private readonly batches: Batches,
    private readonly endings: Endings,
    private readonly dispatcher: Dispatcher,
    private readonly keys: TaskKeys,
    private readonly registry: TaskRegistry,
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
  ) {}

  async retry(tasks: StoredTask[]): Promise<void> {
    // What their failure leads to comes first, if that is still under way.
    const jobs = tasks.filter(({ hold }) => !hold);
    await this.dispatcher.record(jobs.flatMap(endingOf));
    const spares: Hold[] = [];
    for (const task of tasks) spares.push(await this.endedHoldOf(task));

    await this.holds.exclusively(async () => {
      const own = (await this.holds.find(idsOf(tasks))).filter(
        ({ adopted, parked, endedAt }) => !adopted && (!parked || endedAt),
      );
      const hasOwn = new Set(idsOf(own));
      const added = spares.filter(({ id }) => !hasOwn.has(id));
      await this.holds.remove(idsOf(added));
      await this.holds.insert(added);
      // Somebody else has just retried the rest.
      const ended = [...own, ...added].filter(
        ({ endedAt, stage }) => endedAt && stage !== 'succeeded',
      );
      await this.endings.passOn(ended.map((hold) => ({ ...hold })));
      const ids: string[] = [];
      for (const hold of ended)
        ids.push(...(hold.counts?.total ? await this.reopen(hold) : [hold.id]));
      await this.revive(ids);
    });
  }

  /** Revives the hold of a job that is back in its queue without it. Tells whether the job has to wait for it. */
  follow(id: string): Promise<boolean> {
    return this.holds.exclusively(async () => {
      const [hold] = await this.holds.find([id]);
      if (hold?.endedAt) await this.revive([id]);
      return hold !== undefined && hold.stage !== 'released';
    });
  }

  /** For a task that has none. */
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
    const ids: string[] = [];
    for await (const members of this.holds.members(batch.id))
      ids.push(...idsOf(members.filter(({ stage }) => stage !== 'succeeded')));
    return ids;
  }

  /** These tasks are due at once. What their failure cancelled waits for them again. */
  private async revive(ids: string[]): Promise<void> {
    const holds = await this.holds.load(
      `with recursive revived as (
         select id, batch from task_holds where realm = $1 and id = any($2)
         union
         select next.id, next.batch from revived, task_holds as next
          where next.realm = $1 and next.predecessor = any(array[revived.id, revived.batch]) and next.orphaned)
       select ${COLUMNS} from task_holds
        where realm = $1 and id = any(array(select id from revived)) order by position`,
      ids,
    );
    await this.batches.count(holds, -1);
    await this.forgetPredecessors(holds);
    await this.holds.query(
      `update task_holds set "runAt" = $3 where realm = $1 and id = any($2) and "runAt" > $3`,
      ids,
      Date.now(),
    );
    for (const [, page] of toPages(holds)) {
      await this.holds.query(
        `with line as materialized (
           select id, nextval(pg_get_serial_sequence('task_holds', 'turn')) as turn from unnest($2::text[]) as id)
         update task_holds
            set stage = case when after is not null then 'awaiting'
                             when key is not null and series is null then 'blocked' else 'scheduled' end,
                turn = line.turn, round = round + 1, "lookAt" = ${AT_ONCE},
                "endedAt" = null, orphaned = null, parked = null, run = null
           from line where realm = $1 and task_holds.id = line.id`,
        idsOf(page),
      );
    }
    this.writer.announce(holds);
  }

  /** A task that was cancelled by hand does not wait for a predecessor that is no longer kept. */
  private async forgetPredecessors(holds: Hold[]): Promise<void> {
    const waiting = holds.filter(({ after, orphaned }) => after && !orphaned);
    const kept = await this.reader.findMany(
      distinct(waiting.map(({ after }) => after?.id)),
    );
    const free = waiting.filter(
      ({ after }) =>
        !kept.has(String(after?.id)) &&
        this.queues.names.includes(String(after?.queue)),
    );
    await this.holds.save(free.map((hold) => ({ ...hold, after: undefined })));
  }
}
