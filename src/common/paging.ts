import { applyDecorators, type Type as Class } from '@nestjs/common';
import {
  ApiExtraModels,
  ApiOkResponse,
  ApiProperty,
  ApiPropertyOptional,
  getSchemaPath,
} from '@nestjs/swagger';
import { Type } from 'class-transformer';
import { IsInt, Max, Min } from 'class-validator';

/** The `?skip=&take=` of a paged list. */
export class PageQuery {
  @ApiPropertyOptional({ type: 'integer', default: 0, minimum: 0 })
  @Type(() => Number)
  @IsInt()
  @Min(0)
  @Max(Number.MAX_SAFE_INTEGER)
  skip: number = 0;

  @ApiPropertyOptional({
    type: 'integer',
    default: 20,
    minimum: 1,
    maximum: 100,
  })
  @Type(() => Number)
  @IsInt()
  @Min(1)
  @Max(100)
  take: number = 20;
}

export class PageMetadata {
  @ApiProperty({ type: 'integer' })
  skip: number;

  @ApiProperty({ type: 'integer' })
  take: number;

  @ApiProperty({ type: 'integer' })
  total: number;
}

export interface Page<T> {
  data: T[];
  metadata: PageMetadata;
}

export function toPage<T>(data: T[], total: number, query: PageQuery): Page<T> {
  return { data, metadata: { skip: query.skip, take: query.take, total } };
}

/** Documents a route that answers with a `Page` of `item`. */
export function ApiPageResponse(item: Class): MethodDecorator {
  return applyDecorators(
    ApiExtraModels(item, PageMetadata),
    ApiOkResponse({
      description: 'One page of the list',
      schema: {
        type: 'object',
        required: ['data', 'metadata'],
        properties: {
          data: { type: 'array', items: { $ref: getSchemaPath(item) } },
          metadata: { $ref: getSchemaPath(PageMetadata) },
        },
      },
    }),
  );
}
