import { ApiProperty } from '@nestjs/swagger';
import { Type } from 'class-transformer';
import {
  ArrayMaxSize,
  ArrayNotEmpty,
  IsArray,
  IsBoolean,
  IsInt,
  IsString,
  Max,
  Min,
} from 'class-validator';

/** The largest value of a PostgreSQL `integer`. */
const MAX_ID = 2 ** 31 - 1;
const MAX_IDS_AT_ONCE = 1000;

/** A todo, as the upstream sends it and as this application shows it. */
export class Todo {
  @ApiProperty({ type: 'integer' })
  @IsInt()
  @Min(0)
  @Max(MAX_ID)
  id: number;

  @ApiProperty({ type: 'integer' })
  @IsInt()
  @Min(0)
  @Max(MAX_ID)
  userId: number;

  @ApiProperty()
  @IsString()
  title: string;

  @ApiProperty()
  @IsBoolean()
  completed: boolean;
}

export class TodoParams {
  @ApiProperty({ type: 'integer' })
  @Type(() => Number)
  @IsInt()
  @Min(0)
  @Max(MAX_ID)
  id: number;
}

export class UpdateTodoDto {
  @ApiProperty()
  @IsBoolean()
  completed: boolean;
}

export class CompleteTodosDto {
  @ApiProperty({
    type: 'array',
    items: { type: 'integer', minimum: 0, maximum: MAX_ID },
    minItems: 1,
    maxItems: MAX_IDS_AT_ONCE,
    description: 'An id that is given twice counts once',
  })
  @IsArray()
  @ArrayNotEmpty()
  @ArrayMaxSize(MAX_IDS_AT_ONCE)
  @IsInt({ each: true })
  @Min(0, { each: true })
  @Max(MAX_ID, { each: true })
  ids: number[];
}
