import { ApiProperty } from '@nestjs/swagger';

export class AuditEntry {
  @ApiProperty({ type: Date })
  at: Date;

  @ApiProperty({ example: 'todos.update' })
  action: string;

  @ApiProperty({ description: 'The id of what was acted on' })
  target: string;

  @ApiProperty({ type: String, nullable: true })
  subject: string | null;

  @ApiProperty({ type: String, nullable: true })
  correlationId: string | null;
}
