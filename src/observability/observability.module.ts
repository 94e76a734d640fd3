import { Global, Module } from '@nestjs/common';
import { APP_NAME } from '../common/index.js';
import { Settings } from '../config/index.js';
import { DatabaseModule } from '../database/index.js';
import { HttpClientModule } from '../http-client/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { AppLogger } from './app-logger.service.js';
import { CallCounts } from './http-calls/call-counts.service.js';
import { CallObserver } from './http-calls/call-observer.handler.js';
import { HttpCallsController } from './http-calls/http-calls.controller.js';
import { createHttpCalls } from './http-calls/http-calls.migration.js';
import { HttpCallsRepository } from './http-calls/http-calls.repository.js';
import { MetricsController } from './metrics/metrics.controller.js';
import { Metrics } from './metrics/metrics.service.js';
import { TaskMetrics } from './metrics/task-metrics.service.js';
import { RequestObserver } from './request-observer.service.js';
import { startTracing } from './tracing-sdk.js';

/** Logs, metrics, traces and call counts. `Metrics` can be injected everywhere. */
@Global()
@Module({
  imports: [HttpClientModule, DatabaseModule.forFeature([createHttpCalls])],
  controllers: [MetricsController, HttpCallsController],
  providers: [
    AppLogger,
    RequestObserver,
    Metrics,
    TaskMetrics,
    CallObserver,
    CallCounts,
    HttpCallsRepository,
    {
      provide: Symbol('TRACING'),
      inject: [
        Settings,
        ApplicationLifetime,
        { token: APP_NAME, optional: true },
      ],
      useFactory: startTracing,
    },
  ],
  exports: [Metrics, CallObserver],
})
export class ObservabilityModule {}
