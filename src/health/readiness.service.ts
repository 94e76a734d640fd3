import { Injectable } from '@nestjs/common';
import {
  HealthIndicatorService,
  type HealthIndicatorFunction,
} from '@nestjs/terminus';
import { TaskMonitor } from '../background-task/index.js';
import { withDeadline } from '../common/index.js';
import { Database } from '../database/index.js';
import { HttpClientFactory } from '../http-client/index.js';
import { ApplicationLifetime } from '../scope/index.js';

const CHECK_TIMEOUT_MS = 2000;

interface Finding {
  ready: boolean;
  [detail: string]: unknown;
}

/**
 * The checks that must pass before this process is given traffic. The readiness route is public, so the
 * results contain no error messages.
 */
@Injectable()
export class Readiness {
  readonly indicators: HealthIndicatorFunction[] = [
    this.indicator('application', () => {
      const { servicesWarmingUp: warmingUp } = this.tasks;
      const stopping = this.lifetime.stopping.cancelled;
      return {
        ready: !stopping && warmingUp.length === 0,
        stopping,
        warmingUp,
      };
    }),
    this.indicator('database', async () => {
      await this.database.assertWritable();
      return { ready: true };
    }),
    this.indicator('queue', async () => ({
      ready: true,
      warning: await this.tasks.checkServer(),
    })),
    this.indicator('consumer', () => {
      const { consumerStatus: state, stuckQueues } = this.tasks;
      if (stuckQueues.length > 0) return { ready: false, state, stuckQueues };
      return { ready: state !== 'stopped', state };
    }),
    // An open circuit breaker is reported but does not fail readiness. All replicas call the same
    // upstream, so moving traffic to another replica would not help.
    this.indicator('breakers', () => ({
      ready: true,
      clients: this.clients.breakerStates(),
    })),
  ];

  constructor(
    private readonly results: HealthIndicatorService,
    private readonly database: Database,
    private readonly tasks: TaskMonitor,
    private readonly clients: HttpClientFactory,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  private indicator(
    name: string,
    check: () => Finding | Promise<Finding>,
  ): HealthIndicatorFunction {
    const unreachable = (): Finding => ({
      ready: false,
      message: 'It does not answer',
    });
    return async () => {
      const finding = Promise.resolve(check()).catch(unreachable);
      const { ready, ...details } = await withDeadline(
        finding,
        CHECK_TIMEOUT_MS,
        unreachable,
      );
      const result = this.results.check(name);
      return ready ? result.up(details) : result.down(details);
    };
  }
}
