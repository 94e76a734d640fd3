import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { IsIn } from 'class-validator';
import { PageQuery } from '../../common/index.js';

const PERIODS = ['hour', 'day'] as const;

/** The fields by which calls are grouped for counting. */
export type CallKind = Omit<CallCount, 'period' | 'count'>;

export class CallCount {
  @ApiProperty({ description: 'The start of the hour or day, in UTC' })
  period: Date;

  @ApiProperty()
  client: string;

  @ApiProperty()
  host: string;

  @ApiProperty()
  method: string;

  @ApiProperty({ example: '/todos/{id}' })
  route: string;

  @ApiProperty({
    description: '`2xx` to `5xx`; without a reply, `error` or `cancelled`',
  })
  statusClass: string;

  @ApiProperty({ type: 'integer' })
  count: number;
}

export class CallCountQuery extends PageQuery {
  @ApiPropertyOptional({ enum: PERIODS, default: 'hour' })
  @IsIn(PERIODS)
  per: 'hour' | 'day' = 'hour';
}
