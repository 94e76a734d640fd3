import { Injectable } from '@nestjs/common';
import { toQueuePages } from '../storage/pages.js';
import { fromNewJob, type StoredTask } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskConflictError } from '../task.errors.js';
import { hashOfText } from './payload-hash.js';
import type { Draft } from './task-drafts.service.js';

/** For each draft whose idempotency key was used before: the task that has it. */
export type Repeats = Map<Draft, StoredTask>;

/** Finds the tasks that have the same idempotency keys, and so the same ids, as new ones. */
@Injectable()
export class RepeatFinder {
  constructor(private readonly reader: TaskReader) {}

  /**
   * Throws a 409 for a key that was used before with another payload. This is called twice. The call before
   * the drafts are `written` only saves work. The call afterwards decides: of simultaneous enqueues the
   * server keeps the first, and the stored `nonce` shows which that was.
   */
  async find(drafts: Draft[], written: boolean): Promise<Repeats> {
    const keyed = drafts.filter(({ job }) => job.data.nonce);
    const firsts = new Map<string, StoredTask>();
    for (const [queue, page] of toQueuePages(keyed.map(({ job }) => job))) {
      const ids = page.map(({ opts }) => opts.jobId);
      const found = written
        ? await this.reader.findMany(ids, queue)
        : await this.reader.findQuickly(ids, queue);
      for (const [id, task] of found) firsts.set(id, task);
    }

    const repeats: Repeats = new Map();
    for (const draft of keyed) {
      const { data, opts } = draft.job;
      const first = firsts.get(opts.jobId) ?? fromNewJob(draft.job);
      firsts.set(opts.jobId, first);
      if (first.data.nonce === data.nonce) continue;
      if ((first.data.given ?? hashOfText(first.data.payload)) !== data.given) {
        throw new TaskConflictError(
          `This idempotency key was already used with another payload, for the task ${first.id} (${first.name}). ` +
            'A payload that holds a newly generated id or the time differs on every repeat. ' +
            'Where repeats may differ, as the redeliveries of a webhook do, give the task the option "unique" instead.',
        );
      }
      repeats.set(draft, first);
    }
    return repeats;
  }
}
