import { Controller, Get, Header, Query } from '@nestjs/common';
import { ApiOperation, ApiTags } from '@nestjs/swagger';
import { Roles } from 'nest-tasks-starter/auth';
import {
  ApiPageResponse,
  PageQuery,
  type Page,
} from 'nest-tasks-starter/common';
import { AuditEntry } from './audit-entry.dto.js';
import { AuditRepository } from './audit.repository.js';

@ApiTags('audit')
@Roles('admin')
@Controller('v1/audit')
export class AuditController {
  constructor(private readonly entries: AuditRepository) {}

  @Get()
  @Header('Cache-Control', 'private, no-cache')
  @ApiOperation({ summary: 'List the audit trail, newest first (admin)' })
  @ApiPageResponse(AuditEntry)
  list(@Query() query: PageQuery): Promise<Page<AuditEntry>> {
    return this.entries.list(query);
  }
}
