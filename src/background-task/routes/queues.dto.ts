import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import type {
  Backlog,
  QueueAction,
  QueueInfo,
  ScheduleSummary,
} from '../operations/operations.types.js';
import { ActionDto } from './operations.dto.js';

class QueueActionDto extends ActionDto implements QueueAction {
  @ApiProperty({ enum: ['pause', 'resume'] })
  action: QueueAction['action'];
}

class NameCountDto {
  @ApiProperty()
  name: string;

  @ApiProperty({ type: 'integer' })
  count: number;
}

class TenantCountDto {
  @ApiProperty({ type: String, nullable: true })
  tenant: string | null;

  @ApiProperty({ type: 'integer' })
  count: number;
}

export class BacklogDto implements Backlog {
  @ApiProperty({ type: 'integer' })
  total: number;

  @ApiProperty({ type: [NameCountDto] })
  byName: NameCountDto[];

  @ApiProperty({ type: [TenantCountDto] })
  byTenant: TenantCountDto[];
}

export class QueueDto implements QueueInfo {
  @ApiProperty()
  name: string;

  @ApiProperty()
  paused: boolean;

  @ApiProperty({ type: QueueActionDto, nullable: true })
  lastAction: QueueActionDto | null;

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
