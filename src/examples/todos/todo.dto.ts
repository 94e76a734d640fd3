import { ApiProperty } from '@nestjs/swagger';
import { Type } from 'class-transformer';
import { IsBoolean, IsInt, IsString, Max, Min } from 'class-validator';

/** The largest value of a PostgreSQL `integer`. */
const MAX_ID = 2 ** 31 - 1;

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
