import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import type { Caller } from '../../scope/index.js';
import type {
  FailureGroup,
  QueueInfo,
  ScheduleSummary,
  StepRecord,
  TaskDetails,
  TaskSummary,
  Wait,
} from '../operations/operations.types.js';
import type { AttemptRecord } from '../storage/stored-attempt.js';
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
}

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

  @ApiProperty({ type: [String] })
  tags: string[];

  @ApiProperty({ type: [StepDto] })
  steps: StepDto[];
}

export class FailureGroupDto implements FailureGroup {
  @ApiProperty()
  name: string;

  @ApiProperty()
  error: string;

  @ApiProperty({ type: 'integer' })
  count: number;

  @ApiProperty({ type: TaskSummaryDto })
  sample: TaskSummaryDto;
}

export class QueueDto implements QueueInfo {
  @ApiProperty()
  name: string;

  @ApiProperty()
  paused: boolean;

  @ApiProperty({ type: 'integer' })
  workers: number;

  @ApiProperty({ type: 'integer' })
  waiting: number;

  @ApiProperty({ type: 'integer' })
  delayed: number;

  @ApiProperty({ type: 'integer' })
  held: number;

  @ApiProperty({ type: 'integer' })
  running: number;

  @ApiProperty({ type: 'integer' })
  succeeded: number;

  @ApiProperty({ type: 'integer' })
  failed: number;

  @ApiProperty({ type: 'integer' })
  cancelled: number;

  @ApiProperty({ type: 'integer' })
  oldestWaitingMs: number;
}

export class ScheduleDto implements ScheduleSummary {
  @ApiProperty()
  id: string;

  @ApiProperty({ type: String, nullable: true })
  key: string | null;

  @ApiProperty({ type: String, nullable: true })
  tenant: string | null;

  @ApiProperty()
  name: string;

  @ApiPropertyOptional()
  cron?: string;

  @ApiPropertyOptional()
  timeZone?: string;

  @ApiPropertyOptional({ type: 'integer' })
  everyMs?: number;

  @ApiProperty({ type: Date, nullable: true })
  nextRunAt: Date | null;

  @ApiProperty({ type: Date, nullable: true })
  lastRunAt: Date | null;

  @ApiProperty({ type: String, nullable: true })
  lastTaskId: string | null;
}
