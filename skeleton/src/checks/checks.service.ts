import { Injectable } from '@nestjs/common';
import {
  BackgroundTaskQueue,
  type EnqueuedTask,
} from 'nest-tasks-starter/background-task';
import type { NewCheck } from './checks.dto.js';
import { RunCheckTask } from './run-check.task.js';

@Injectable()
export class ChecksService {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  schedule({ label, inMinutes }: NewCheck): Promise<EnqueuedTask<string>> {
    const delayMs = (inMinutes ?? 0) * 60_000;
    return this.queue.enqueue(RunCheckTask, { label }, { delayMs });
  }
}
