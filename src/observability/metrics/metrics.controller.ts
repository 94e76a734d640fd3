import { Controller, Get, Header } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import { prometheusContentType } from 'prom-client';
import { ForOperators } from '../../background-task/index.js';
import { Metrics } from './metrics.service.js';

@ApiTags('observability')
@ForOperators()
@Controller('metrics')
export class MetricsController {
  constructor(private readonly metrics: Metrics) {}

  @Get()
  @Header('Content-Type', prometheusContentType)
  @ApiOperation({ summary: "Read this process's metrics (operator or viewer)" })
  @ApiOkResponse({
    description: "Prometheus's text format",
    content: { 'text/plain': { schema: { type: 'string' } } },
  })
  scrape(): Promise<string> {
    return this.metrics.scrape();
  }
}
