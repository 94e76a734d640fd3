import { Injectable } from '@nestjs/common';
import { startOf, strikeOut, withoutSecrets } from '../../common/index.js';
import { toStepRecords } from '../steps/step-records.js';
import {
  TaskActions,
  type ActionRecord,
} from '../storage/actions.repository.js';
import { ChunkLog } from '../storage/chunk-log.js';
import type { TaskJob } from '../storage/envelope.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { answered } from '../storage/outage.js';
import { StepEvents } from '../storage/steps.repository.js';
import {
  fromStoredAttempt,
  type AttemptRecord,
} from '../storage/stored-attempt.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { isFinal } from '../task-life.js';
import type {
  StepRecord,
  TaskDetails,
  TaskSummary,
} from './operations.types.js';
import { shownFailure, shownJson, toSummary } from './shown.js';
import { TaskWaits } from './task-waits.service.js';

const SHOWN_CHUNKS = 20;
const MAX_CHUNK_LENGTH = 4000;

/** Tells all that is known of one task: what it holds, what it has been through, and what it waits for. */
@Injectable()
export class TaskExaminer {
  constructor(
    private readonly reader: TaskReader,
    private readonly holds: Holds,
    private readonly steps: StepEvents,
    private readonly actions: TaskActions,
    private readonly waits: TaskWaits,
    private readonly queues: TaskQueues,
  ) {}

  async examine(id: string): Promise<TaskDetails> {
    const task = await this.reader.require(id);
    const summary = toSummary(task);
    const job = await answered(this.queues.get(task.queue).getJob(task.id));
    const [hold = task.hold] = await answered(this.holds.find([task.id]));
    const steps = await answered(this.stepsOf(task));
    return {
      ...summary,
      priority: task.priority,
      payload: JSON.parse(shownJson(task.data.payload) || 'null'),
      batch: task.data.batch ?? null,
      isBatch: hold?.counts !== undefined,
      history: historyOf(summary, job),
      waitingFor: await answered(this.waits.of(task, { job, hold, steps })),
      steps,
      chunks: await this.chunksOf(task),
      actions: await answered(this.actionsOn(task)),
    };
  }

  private async stepsOf(task: StoredTask): Promise<StepRecord[]> {
    const steps = toStepRecords(
      await this.steps.list({ task: task.id, taskCreatedAt: task.createdAt }),
    );
    const undos = await this.reader.findMany(
      steps.flatMap(({ undoTaskId }) => undoTaskId ?? []),
    );
    return steps.map((step) => ({
      ...step,
      undoState: undos.get(step.undoTaskId ?? '')?.state ?? null,
    }));
  }

  private async chunksOf(task: StoredTask): Promise<TaskDetails['chunks']> {
    const log = new ChunkLog(this.queues.get(task.queue), task.id);
    const last = await log.last(SHOWN_CHUNKS);
    return {
      total: last.at(-1)?.index ?? 0,
      last: last.map(({ chunk }) => {
        const shown = withoutSecrets(chunk);
        const json = JSON.stringify(shown);
        return json.length > MAX_CHUNK_LENGTH
          ? startOf(json, MAX_CHUNK_LENGTH)
          : shown;
      }),
    };
  }

  /** A batch's actions are listed too, except those that came after the task's end. */
  private async actionsOn(task: StoredTask): Promise<ActionRecord[]> {
    const { id, state, createdAt, data, run } = task;
    const own = await this.actions.list(id, createdAt);
    if (!data.batch) return own;
    const endedAt = (isFinal(state) && run.finishedAt) || Infinity;
    const onBatch = (await this.actions.list(data.batch, createdAt))
      .filter(({ at }) => +at <= endedAt)
      .map((record): ActionRecord => ({ ...record, onBatch: true }));
    return [...own, ...onBatch].sort((a, b) => +a.at - +b.at);
  }
}

/** If the job is no longer kept, only the last attempt is known, and without its stack. */
function historyOf(task: TaskSummary, job?: TaskJob): AttemptRecord[] {
  const { state, attempts: attempt, startedAt, finishedAt, error } = task;
  // A failure whose storing was repeated after an outage is in the list twice.
  const failed = [...new Set(job?.stacktrace)]
    .map(fromStoredAttempt)
    .map((record) => ({
      ...record,
      error: shownFailure(record.error),
      stack: record.stack && strikeOut(record.stack),
    }));
  const isRecorded = job && state !== 'running' && state !== 'succeeded';
  if (!startedAt || isRecorded) return failed;
  const last: AttemptRecord = {
    attempt,
    startedAt,
    durationMs: finishedAt && +finishedAt - +startedAt,
    error: finishedAt && error,
    stack: null,
    worker: null,
    timeline: [],
    timelineDropped: 0,
  };
  return [...failed, last];
}
