import {
  Controller,
  Get,
  Logger,
  Res,
  ServiceUnavailableException,
} from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import {
  HealthCheck,
  HealthCheckService,
  type HealthCheckResult,
} from '@nestjs/terminus';
import type { Response } from 'express';
import { Public } from '../auth/index.js';
import { Readiness } from './readiness.service.js';

@Public()
@ApiTags('health')
@Controller('health')
export class HealthController {
  private readonly logger = new Logger('Health');

  constructor(
    private readonly health: HealthCheckService,
    private readonly readiness: Readiness,
  ) {}

  /** Liveness checks no other server, because restarting this process would not repair that server. */
  @Get('live')
  @HealthCheck()
  live(): HealthCheckResult {
    return { status: 'ok', info: {}, error: {}, details: {} };
  }

  @Get('ready')
  @HealthCheck()
  ready(
    @Res({ passthrough: true }) response: Response,
  ): Promise<HealthCheckResult> {
    // Terminus throws its report when a check fails, and the global error filter would reduce the
    // report to one line. So catch it, and send it whole.
    return this.health
      .check(this.readiness.indicators)
      .catch((error: unknown) => {
        if (!(error instanceof ServiceUnavailableException)) throw error;
        const report = error.getResponse() as HealthCheckResult;
        this.logger.warn('Not ready', { failing: report.error });
        response.status(error.getStatus());
        return report;
      });
  }
}
