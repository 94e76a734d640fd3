import { Controller, Get, Query } from '@nestjs/common';
import { ApiOperation, ApiTags } from '@nestjs/swagger';
import { ForOperators } from '../../background-task/index.js';
import { ApiPageResponse, type Page } from '../../common/index.js';
import { CallCount, CallCountQuery } from './http-calls.dto.js';
import { HttpCallsRepository } from './http-calls.repository.js';

@ApiTags('observability')
@ForOperators()
@Controller('v1/http-calls')
export class HttpCallsController {
  constructor(private readonly calls: HttpCallsRepository) {}

  @Get()
  @ApiOperation({
    summary: 'Count outbound calls, newest first (operator or viewer)',
  })
  @ApiPageResponse(CallCount)
  list(@Query() query: CallCountQuery): Promise<Page<CallCount>> {
    return this.calls.list(query);
  }
}
