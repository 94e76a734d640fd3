import { Injectable } from '@nestjs/common';
import { DEFAULT_PRIORITY } from '../storage/envelope.js';
import {
  fromHold,
  fromNewJob,
  type StoredTask,
} from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import {
  UniqueKeys,
  type KeyOwner,
  type Versioned,
} from '../storage/unique-keys.repository.js';
import { isFinal } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { Repeats } from './repeats.service.js';
import type { Draft } from './task-drafts.service.js';

type Claimant = KeyOwner & { name: string };

/** Keeps to the option `unique`: of the tasks with one name and key, at most one is unfinished. */
@Injectable()
export class Uniqueness {
  constructor(
    private readonly keys: UniqueKeys,
    private readonly reader: TaskReader,
    private readonly registry: TaskRegistry,
  ) {}

  /** Takes the unique keys of new tasks, in the transaction that stores them. Resolves with the drafts whose key another task has. */
  async claim(drafts: Draft[]): Promise<Repeats> {
    const unique = drafts.filter(({ job }) => job.data.unique);
    const firsts = new Map<string | undefined, StoredTask>();
    const wanted: Claimant[] = [];
    for (const { job, hold } of unique) {
      if (firsts.has(job.data.unique)) continue;
      const task = hold ? fromHold(hold) : fromNewJob(job);
      firsts.set(job.data.unique, task);
      wanted.push(this.ownerOf(task));
    }
    const others = await this.take(
      wanted,
      (owner) => Number(owner.until) > Date.now(),
    );

    const repeats: Repeats = new Map();
    const stored = new Set<string | undefined>();
    for (const draft of unique) {
      const key = draft.job.data.unique;
      const earlier =
        others.get(key) ?? (stored.has(key) ? firsts.get(key) : undefined);
      if (earlier) repeats.set(draft, earlier);
      stored.add(key);
    }
    return repeats;
  }

  /**
   * Gives ended tasks their unique keys again, in the transaction that retries them. If another unfinished
   * task has a key by now, the result maps the id of the task to retry to that other task.
   */
  async reclaim(tasks: StoredTask[]): Promise<Map<string, StoredTask>> {
    const blockers = new Map<string, StoredTask>();
    const reclaimed = new Map<string | undefined, StoredTask>();
    for (const task of tasks.filter(({ data }) => data.unique)) {
      const key = task.data.unique;
      const other =
        reclaimed.get(key) ??
        (await this.take([this.ownerOf(task)], () => false)).get(key);
      if (other && other.id !== task.id) blockers.set(task.id, other);
      else reclaimed.set(key, task);
    }
    return blockers;
  }

  /**
   * Takes each key whose owner has ended and is not `isReserved`. Resolves with the owners of the other
   * keys. A key that another enqueue takes between the read and the write is simply read again.
   */
  private async take(
    wanted: Claimant[],
    isReserved: (owner: KeyOwner) => boolean,
  ): Promise<Map<string | undefined, StoredTask>> {
    const others = new Map<string | undefined, StoredTask>();
    const open = new Map(wanted.map((owner) => [owner.key, owner]));
    while (open.size > 0) {
      for (const key of await this.keys.takeNew([...open.values()]))
        open.delete(key);
      if (open.size === 0) break;
      const owners = await this.keys.ownersOf([...open.keys()]);
      const tasks = await this.reader.findMany(owners.map(({ task }) => task));
      const free: Versioned[] = [];
      for (const owner of owners) {
        const [own, task] = [open.get(owner.key), tasks.get(owner.task)];
        if (!own) continue;
        if (isReserved(owner) || (task && !isFinal(task.state))) {
          others.set(owner.key, task ?? removedTask(owner, own.name));
          open.delete(owner.key);
        } else free.push({ ...own, version: owner.version });
      }
      for (const key of await this.keys.takeOver(free)) open.delete(key);
    }
    return others;
  }

  private ownerOf({ id, name, data, createdAt }: StoredTask): Claimant {
    const forMs = this.registry.named(name)?.options.unique?.forMs;
    const until = forMs && createdAt + forMs;
    return {
      key: String(data.unique),
      task: id,
      name,
      createdAt,
      caller: data.caller,
      until,
    };
  }
}

/** What is still known of a task that retention has removed while its key stays taken. */
function removedTask(
  { task: id, createdAt, caller, removedAs }: KeyOwner,
  name: string,
): StoredTask {
  return {
    id,
    queue: '',
    name,
    data: { v: 1, payload: 'null', caller: caller ?? undefined },
    priority: DEFAULT_PRIORITY,
    createdAt,
    runAt: createdAt,
    state: removedAs ?? 'failed',
    run: { attempts: 0 },
  };
}
