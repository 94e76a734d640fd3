import { Body, Controller, Get, Post } from '@nestjs/common';
import { ApiOkResponse } from '@nestjs/swagger';
import {
  AcceptsTask,
  type EnqueuedTask,
} from 'nest-tasks-starter/background-task';
import { UnitOfWork } from 'nest-tasks-starter/database';
import { Check, NewCheck } from './checks.dto.js';
import { ChecksService } from './checks.service.js';

@Controller('v1/checks')
export class ChecksController {
  constructor(
    private readonly checks: ChecksService,
    private readonly work: UnitOfWork,
  ) {}

  /** Answers 202 at once. The `Location` header leads to the task and its result. */
  @Post()
  @AcceptsTask()
  add(@Body() check: NewCheck): Promise<EnqueuedTask<string>> {
    return this.checks.schedule(check);
  }

  @Get()
  @ApiOkResponse({ type: [Check] })
  latest(): Promise<Check[]> {
    return this.work.db
      .selectFrom('checks')
      .select(['label', 'status', 'checkedAt'])
      .orderBy('checkedAt', 'desc')
      .limit(100)
      .execute();
  }
}
