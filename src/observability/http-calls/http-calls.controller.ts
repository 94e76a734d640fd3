import { Controller, Get, Header, Query } from '@nestjs/common';
import { ApiOperation, ApiTags } from '@nestjs/swagger';
import { Roles } from '../../auth/index.js';
import { ApiPageResponse, type Page } from '../../common/index.js';
import { CallCount, CallCountQuery } from './http-calls.dto.js';
import { HttpCallsRepository } from './http-calls.repository.js';

@ApiTags('observability')
@Roles('admin')
@Controller('v1/http-calls')
export class HttpCallsController {
  constructor(private readonly calls: HttpCallsRepository) {}

  @Get()
  @Header('Cache-Control', 'no-store')
  @ApiOperation({ summary: 'Count outbound calls, newest first (admin)' })
  @ApiPageResponse(CallCount)
  list(@Query() query: CallCountQuery): Promise<Page<CallCount>> {
    return this.calls.list(query);
  }
}
