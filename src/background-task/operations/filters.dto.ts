import { applyDecorators } from '@nestjs/common';
import { ApiPropertyOptional, IntersectionType } from '@nestjs/swagger';
import { Transform } from 'class-transformer';
import {
  ArrayMaxSize,
  ArrayNotEmpty,
  IsDate,
  IsIn,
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

/** A "+" that was typed into a URL arrives as a space. */
function toTime({ value }: { value: unknown }): unknown {
  return typeof value === 'string' && TIME.test(value)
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

class TaskFilterDto implements TaskFilter {
  @ApiPropertyOptional({ enum: TASK_STATES, enumName: 'TaskState' })
  @MayBeAbsent()
  @IsIn(TASK_STATES)
  state?: TaskState;

  @IsFilter("The task's name")
  name?: string;

  @IsFilter('Its queue')
  queue?: string;

  @IsFilter('The name of its last error')
  error?: string;

  @IsFilter("Its caller's tenant")
  tenant?: string;

  @IsFilter('The id of the request that it came from')
  correlationId?: string;

  @IsFilter('The id of its batch')
  batch?: string;

  @IsFilter('One of its tags')
  tag?: string;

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
