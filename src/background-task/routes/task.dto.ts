import { ApiProperty } from '@nestjs/swagger';
import { TASK_STATES, type TaskState } from '../task-life.js';
import type { TaskFailure, TaskInfo } from '../task.types.js';

export const ANY_JSON = {
  nullable: true,
  oneOf: [
    { type: 'object', additionalProperties: true },
    { type: 'array', items: {} },
    { type: 'string' },
    { type: 'number' },
    { type: 'boolean' },
  ],
};

export class TaskFailureDto implements TaskFailure {
  @ApiProperty()
  name: string;

  @ApiProperty()
  message: string;
}

/** A task as the routes show it: without its caller. */
export class TaskDto implements Omit<TaskInfo, 'caller'> {
  @ApiProperty()
  id: string;

  @ApiProperty()
  name: string;

  @ApiProperty({ enum: TASK_STATES, enumName: 'TaskState' })
  state: TaskState;

  @ApiProperty({ type: 'integer' })
  attempts: number;

  @ApiProperty(ANY_JSON)
  progress: unknown;

  @ApiProperty(ANY_JSON)
  result: unknown;

  @ApiProperty({ type: TaskFailureDto, nullable: true })
  error: TaskFailureDto | null;

  @ApiProperty({ type: Date })
  createdAt: Date;

  @ApiProperty({ type: Date })
  runAt: Date;

  @ApiProperty({ type: Date, nullable: true })
  startedAt: Date | null;

  @ApiProperty({ type: Date, nullable: true })
  finishedAt: Date | null;

  static from(task: TaskInfo): TaskDto {
    const { id, name, state, attempts, progress, result, error } = task;
    const { createdAt, runAt, startedAt, finishedAt } = task;
    return {
      id,
      name,
      state,
      attempts,
      progress,
      result,
      error,
      createdAt,
      runAt,
      startedAt,
      finishedAt,
    };
  }
}
