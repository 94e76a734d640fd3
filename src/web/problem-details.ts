import { BadRequestException } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { describeFaults, type Fault } from '../common/index.js';

export class FieldFault implements Fault {
  @ApiProperty({ example: 'pageSize' })
  field: string;

  @ApiProperty({ example: 'pageSize must not be less than 1' })
  message: string;
}

/** The body of every error: RFC 9457 `application/problem+json`. */
export class ProblemDetails {
  @ApiProperty({ example: 'about:blank' })
  type: string;

  @ApiProperty({ example: 'Bad Request' })
  title: string;

  @ApiProperty({ type: 'integer', example: 400 })
  status: number;

  @ApiProperty()
  detail: string;

  @ApiProperty({ description: 'The path that was asked for' })
  instance: string;

  @ApiProperty({
    description: 'The X-Request-Id, which finds the request in the logs',
  })
  correlationId: string;

  @ApiPropertyOptional({
    type: [FieldFault],
    description: 'The invalid fields, at most 100',
  })
  errors?: FieldFault[];
}

export class InvalidRequestException extends BadRequestException {
  constructor(readonly faults: Fault[]) {
    super(describeFaults(faults));
  }
}
