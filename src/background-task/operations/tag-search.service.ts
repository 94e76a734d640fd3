import { Injectable } from '@nestjs/common';
import { demand, isShortText } from '../enqueue/option-checks.js';
import type { StoredTask } from '../storage/stored-task.js';
import { Tags } from '../storage/tags.repository.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { Debouncer } from '../waiting/debouncer.service.js';

/** Finds tasks by a tag. It goes through an index, so its time does not grow with the number of other tasks. */
@Injectable()
export class TagSearch {
  constructor(
    private readonly tags: Tags,
    private readonly reader: TaskReader,
    private readonly debouncer: Debouncer,
  ) {}

  /** The kept tasks that have the tag, newest first. */
  async *find(tag: string): AsyncGenerator<StoredTask> {
    demand(isShortText(tag), 'A tag must be 1 to 255 characters of text');
    await this.debouncer.catchUp();
    const seen = new Set<string>();
    for await (const ids of this.tags.pages(tag)) {
      const found = await this.reader.findMany(ids);
      for (const task of ids.flatMap((id) => found.get(id) ?? [])) {
        // An undo task on standby may never run, so it does not show yet.
        if (seen.has(task.id) || task.hold?.stage === 'standby') continue;
        seen.add(task.id);
        if (task.data.tags?.includes(tag)) yield task;
      }
    }
  }
}
