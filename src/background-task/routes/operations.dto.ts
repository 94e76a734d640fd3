import {
  ApiExtraModels,
  ApiProperty,
  ApiPropertyOptional,
  refs,
} from '@nestjs/swagger';
import type {
  Caller,
  CallEntry,
  LogEntry,
  TimelineEntry,
} from '../../scope/index.js';
import type {
  FailureGroup,
  StepRecord,
  TaskDetails,
  TaskSummary,
  Wait,
} from '../operations/operations.types.js';
import type { ActionRecord } from '../storage/actions.repository.js';
import type { AttemptRecord } from '../storage/stored-attempt.js';
import { TASK_STATES, type TaskState } from '../task-life.js';
import { ANY_JSON, TaskDto, TaskFailureDto } from './task.dto.js';

class CallerDto implements Caller {
  @ApiPropertyOptional()
  subject?: string;

  @ApiProperty({ type: [String] })
  roles: readonly string[];

  @ApiPropertyOptional()
  tenant?: string;

  @ApiProperty()
  correlationId: string;
}

/** A task as admins see it in a list. */
export class TaskSummaryDto extends TaskDto implements TaskSummary {
  @ApiProperty()
  queue: string;

  @ApiProperty({ type: CallerDto })
  caller: CallerDto;

  @ApiProperty({ type: [String] })
  tags: string[];

  @ApiProperty()
  payloadStart: string;
}

class LogEntryDto implements LogEntry {
  @ApiProperty({ enum: ['log'] })
  kind: 'log';

  @ApiProperty({ type: Date })
  at: Date;

  @ApiProperty()
  level: string;

  @ApiProperty({ type: String, nullable: true })
  context: string | null;

  @ApiProperty()
  message: string;
}

class CallEntryDto implements CallEntry {
  @ApiProperty({ enum: ['call'] })
  kind: 'call';

  @ApiProperty({ type: Date })
  at: Date;

  @ApiProperty()
  client: string;

  @ApiProperty()
  method: string;

  @ApiProperty()
  route: string;

  @ApiProperty({ type: 'integer', nullable: true })
  status: number | null;

  @ApiProperty({ type: String, nullable: true })
  error: string | null;

  @ApiProperty({ type: String, nullable: true })
  reply: string | null;

  @ApiProperty({ type: 'integer' })
  durationMs: number;
}

@ApiExtraModels(LogEntryDto, CallEntryDto)
class AttemptDto implements AttemptRecord {
  @ApiProperty({ type: 'integer', nullable: true })
  attempt: number | null;

  @ApiProperty({ type: Date, nullable: true })
  startedAt: Date | null;

  @ApiProperty({ type: 'integer', nullable: true })
  durationMs: number | null;

  @ApiProperty({ type: TaskFailureDto, nullable: true })
  error: TaskFailureDto | null;

  @ApiProperty({ type: String, nullable: true })
  stack: string | null;

  @ApiProperty({ type: String, nullable: true })
  worker: string | null;

  @ApiProperty({
    type: 'array',
    items: { oneOf: refs(LogEntryDto, CallEntryDto) },
  })
  timeline: TimelineEntry[];

  @ApiProperty({ type: 'integer' })
  timelineDropped: number;
}

export class ActionDto {
  @ApiProperty({ type: String, nullable: true })
  by: string | null;

  @ApiProperty({ type: Date })
  at: Date;
}

class TaskActionDto extends ActionDto implements ActionRecord {
  @ApiProperty({ enum: ['cancel', 'retry', 'runNow'] })
  action: ActionRecord['action'];

  @ApiPropertyOptional({ type: Boolean })
  onBatch?: true;
}

class ChunksDto {
  @ApiProperty({ type: 'integer' })
  total: number;

  @ApiProperty({ type: 'array', items: {} })
  last: unknown[];
}

class WaitDto implements Wait {
  @ApiProperty({
    enum: [
      'time',
      'predecessor',
      'key',
      'series',
      'members',
      'paused',
      'concurrency',
      'rateLimit',
      'noWorker',
      'worker',
      'release',
    ],
  })
  for: Wait['for'];

  @ApiProperty()
  message: string;

  @ApiPropertyOptional({ type: Date })
  until?: Date;

  @ApiPropertyOptional({ type: [String] })
  tasks?: string[];
}

class StepDto implements StepRecord {
  @ApiProperty()
  name: string;

  @ApiProperty({ enum: ['finished', 'unfinished'] })
  state: StepRecord['state'];

  @ApiProperty({ type: Date })
  startedAt: Date;

  @ApiProperty({ type: Date, nullable: true })
  finishedAt: Date | null;

  @ApiProperty(ANY_JSON)
  result: unknown;

  @ApiProperty({ type: Date, nullable: true })
  sleepsUntil: Date | null;

  @ApiProperty({ type: String, nullable: true })
  undoTaskId: string | null;

  @ApiProperty({ enum: TASK_STATES, nullable: true })
  undoState: TaskState | null;
}

export class TaskDetailsDto extends TaskSummaryDto implements TaskDetails {
  @ApiProperty({ type: 'integer' })
  priority: number;

  @ApiProperty(ANY_JSON)
  payload: unknown;

  @ApiProperty({ type: String, nullable: true })
  batch: string | null;

  @ApiProperty()
  isBatch: boolean;

  @ApiProperty({ type: [AttemptDto] })
  history: AttemptDto[];

  @ApiProperty({ type: [WaitDto] })
  waitingFor: WaitDto[];

  @ApiProperty({ type: [StepDto] })
  steps: StepDto[];

  @ApiProperty({ type: ChunksDto })
  chunks: ChunksDto;

  @ApiProperty({ type: [TaskActionDto] })
  actions: TaskActionDto[];
}

export class FailureGroupDto implements FailureGroup {
  @ApiProperty()
  name: string;

  @ApiProperty()
  error: string;

  @ApiProperty()
  cause: string;

  @ApiProperty({ type: 'integer' })
  count: number;

  @ApiProperty({ type: Date })
  firstFailedAt: Date;

  @ApiProperty({ type: Date })
  lastFailedAt: Date;

  @ApiProperty({ type: TaskSummaryDto })
  sample: TaskSummaryDto;
}
