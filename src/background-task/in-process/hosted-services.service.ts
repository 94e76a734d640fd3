import { Injectable, Logger, type Type } from '@nestjs/common';
import { backoffDelay, fieldOf } from '../../common/index.js';
import { ApplicationLifetime, ScopeRunner } from '../../scope/index.js';
import { Declarations, type Token } from '../declarations.service.js';
import {
  isHostedService,
  type HostedServiceHandler,
} from './hosted-service.decorator.js';

const RESTART_BACKOFF = { delayMs: 500, maxDelayMs: 30_000 };

/** Starts every `@HostedService`, restarts it when it throws, and waits for it at shutdown. */
@Injectable()
export class HostedServices {
  private readonly logger = new Logger('HostedService');
  private readonly cold = new Set<Type<HostedServiceHandler>>();

  constructor(
    declarations: Declarations,
    private readonly scopes: ScopeRunner,
    private readonly lifetime: ApplicationLifetime,
  ) {
    const found = declarations.find<HostedServiceHandler>(
      '@HostedService',
      isHostedService,
    );
    for (const [type, token] of found) {
      if (type.prototype.warmUp) this.cold.add(type);
      lifetime.onStarted(() => {
        const stopped = this.supervise(type, token);
        lifetime.onShutdown('work', () => stopped);
      });
    }
  }

  /** The names of the services that hold readiness back. */
  get warmingUp(): string[] {
    return [...this.cold].map(({ name }) => name);
  }

  private async supervise(
    type: Type<HostedServiceHandler>,
    token: Token,
  ): Promise<void> {
    const { stopping, graceOver } = this.lifetime;
    const start = async (service: HostedServiceHandler): Promise<void> => {
      await service.warmUp?.(stopping.signal);
      this.cold.delete(type);
      if (!stopping.cancelled) await service.run(stopping.signal);
    };

    for (let failures = 1; !stopping.cancelled; failures++) {
      const startedAt = Date.now();
      try {
        // The scope ends only with the grace period, so the service can still write after its own signal has aborted.
        return await this.scopes.run(token, start, {
          signal: graceOver.signal,
        });
      } catch (err) {
        if (
          stopping.cancelled &&
          (err === stopping.reason || fieldOf(err, 'name') === 'AbortError')
        )
          return;
        if (Date.now() - startedAt > RESTART_BACKOFF.maxDelayMs) failures = 1;
        this.logger.error(`${type.name} failed`, { err });
        await stopping.pause(backoffDelay(RESTART_BACKOFF, failures));
      }
    }
  }
}
