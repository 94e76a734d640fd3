import { applyDecorators } from '@nestjs/common';
import { ApiPropertyOptional, IntersectionType } from '@nestjs/swagger';
import { Transform } from 'class-transformer';
import {
  ArrayMaxSize,
  ArrayNotEmpty,
  Equals,
  IsDate,
  IsIn,
  isISO8601,
  IsString,
  Length,
  Matches,
  ValidateIf,
} from 'class-validator';
import { PageQuery } from '../../common/index.js';
import { TASK_STATES, type TaskState } from '../task-life.js';
import type { BulkFilter, TaskFilter } from './operations.types.js';

const TIME = /^\d{4}-\d\d-\d\d(T.*(Z|[+ -]\d\d:\d\d))?$/;

/** Unlike `IsOptional`, it refuses `null`. */
const MayBeAbsent = (): PropertyDecorator =>
  ValidateIf((_, value) => value !== undefined);

/** A "+" that was typed into a URL arrives as a space. `Date` would take February 31 for a day in March. */
function toTime({ value }: { value: unknown }): unknown {
  return typeof value === 'string' &&
    TIME.test(value) &&
    isISO8601(value.slice(0, 10), { strict: true })
    ? new Date(value.replace(' ', '+'))
    : value;
}

function IsFilter(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ description }),
    MayBeAbsent(),
    IsString(),
    Length(1, 255),
    Matches(/^[^\0]*$/, { message: '$property must be text' }),
  );
}

/** `false` is refused, since it could mean either "no matter" or the opposite. */
function IsFlag(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: Boolean, description }),
    MayBeAbsent(),
    Transform(({ value }) => value === 'true' || value),
    Equals(true, { message: '$property must be true, or be left out' }),
  );
}

class TaskFilterDto implements TaskFilter {
  @ApiPropertyOptional({ enum: TASK_STATES, enumName: 'TaskState' })
  @MayBeAbsent()
  @IsIn(TASK_STATES)
  state?: TaskState;

  @IsFlag('Only queued and running tasks')
  unfinished?: true;

  @IsFilter("The task's name")
  name?: string;

  @IsFilter('Its queue')
  queue?: string;

  @IsFilter('The name of its last error')
  error?: string;

  @IsFilter('The cause of a group of failures')
  cause?: string;

  @IsFilter("Its caller's tenant")
  tenant?: string;

  @IsFlag('Only tasks whose caller has no tenant')
  noTenant?: true;

  @IsFilter('The id of the request that it came from')
  correlationId?: string;

  @IsFilter('The id of its batch')
  batch?: string;

  @IsFilter('One of its tags')
  tag?: string;

  @IsFilter('A piece of its payload, in any letter case')
  text?: string;

  @ApiPropertyOptional({
    type: Date,
    description: 'Created at this time or later',
  })
  @MayBeAbsent()
  @Transform(toTime)
  @IsDate({
    message:
      '$property must be a date, or a time with its offset, such as 2030-01-31T12:00:00Z',
  })
  since?: Date;
}

export class TaskListQuery extends IntersectionType(PageQuery, TaskFilterDto) {}

export class BulkDto extends TaskFilterDto implements BulkFilter {
  @ApiPropertyOptional({ type: [String], description: 'Only these tasks' })
  @MayBeAbsent()
  @ArrayNotEmpty()
  @ArrayMaxSize(1000)
  @IsString({ each: true })
  ids?: string[];
}
