import { Controller, Get, Query } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import { IsIn } from 'class-validator';
import { ForOperators } from '../background-task/index.js';
import { ActivityRepository } from './activity.repository.js';
import { summariseClients } from './client-summaries.js';
import type { Overview } from './overview.types.js';
import { ProcessesRepository } from './processes.repository.js';

const MINUTE_MS = 60_000;
const PERIODS = {
  hour: { stepMs: MINUTE_MS, steps: 60 },
  day: { stepMs: 30 * MINUTE_MS, steps: 48 },
};

class OverviewQuery {
  @IsIn(Object.keys(PERIODS))
  period: keyof typeof PERIODS = 'hour';
}

/** Only the console's page reads this, so it is no part of the documented API. */
@ApiExcludeController()
@ForOperators()
@Controller('v1/console/overview')
export class OverviewController {
  constructor(
    private readonly activity: ActivityRepository,
    private readonly processes: ProcessesRepository,
  ) {}

  @Get()
  async get(@Query() { period }: OverviewQuery): Promise<Overview> {
    const { stepMs, steps } = PERIODS[period];
    const processes = await this.processes.list();
    const hourAgo = new Date(Date.now() - 60 * MINUTE_MS);
    return {
      stepMs,
      activity: await this.activity.attempts(stepMs, steps),
      processes: processes.map(({ clients: _clients, ...others }) => others),
      clients: summariseClients(
        processes,
        await this.activity.callsSince(hourAgo),
      ),
    };
  }
}
