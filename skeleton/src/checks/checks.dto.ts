import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { IsInt, IsOptional, Length, Max, Min } from 'class-validator';

export class NewCheck {
  @ApiProperty({ example: 'first' })
  @Length(1, 100)
  label: string;

  @ApiPropertyOptional()
  @IsOptional()
  @IsInt()
  @Min(0)
  @Max(1440)
  inMinutes?: number;
}

export class Check {
  @ApiProperty()
  label: string;

  @ApiProperty()
  status: string;

  @ApiProperty()
  checkedAt: Date;
}
