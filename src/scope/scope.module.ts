import {
  Global,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import {
  APP_INTERCEPTOR,
  DiscoveryModule,
  ModulesContainer,
} from '@nestjs/core';
import { ApplicationLifetime } from './application-lifetime.service.js';
import { CurrentCaller } from './current-caller.service.js';
import './handler-scopes.js';
import { checkInternals } from './internals-check.js';
import { changedInternal } from './nest-internals.js';
import { RequestScopes } from './request-scopes.service.js';
import { ScopeRunner } from './scope-runner.service.js';
import { ConfigurableScopeModule } from './scope.options.js';
import { SocketConnections } from './socket-connections.service.js';
import { TimerCheck } from './timer-check.service.js';

/**
 * Moves a module in the order of lifecycle hooks. Nest starts modules from the greatest `distance`
 * from the root module to the least, and stops them the other way.
 */
function setDistance(
  modules: ModulesContainer,
  instance: object,
  distance: number,
): void {
  for (const module of modules.values()) {
    if (module.metatype !== instance.constructor) continue;
    if (typeof module.distance !== 'number')
      throw changedInternal('Module.distance', 'order start-up and shutdown');
    module.distance = distance;
  }
}

/**
 * Starts after every other module and stops before them. So tasks start only once all providers are
 * ready, and end before any provider closes.
 */
@Module({})
class LastInFirstOutModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    modules: ModulesContainer,
    private readonly lifetime: ApplicationLifetime,
  ) {
    setDistance(modules, this, -1);
  }

  onApplicationBootstrap(): Promise<void> {
    return this.lifetime.start();
  }

  onModuleDestroy(): Promise<void> {
    return this.lifetime.drain();
  }
}

/** The scope providers. Every module that needs them imports this, and Nest makes them once. */
@Global()
@Module({
  imports: [DiscoveryModule, LastInFirstOutModule],
  providers: [
    ApplicationLifetime,
    CurrentCaller,
    ScopeRunner,
    SocketConnections,
    TimerCheck,
    { provide: APP_INTERCEPTOR, useClass: RequestScopes },
  ],
  exports: [ApplicationLifetime, CurrentCaller, ScopeRunner],
})
export class ScopeCoreModule implements OnModuleInit, OnApplicationShutdown {
  constructor(
    modules: ModulesContainer,
    private readonly lifetime: ApplicationLifetime,
  ) {
    setDistance(modules, this, Infinity);
  }

  onModuleInit(): Promise<void> {
    return checkInternals();
  }

  onApplicationShutdown(): Promise<void> {
    return this.lifetime.close();
  }
}

/**
 * Provides `ScopeRunner`, `CurrentCaller` and `ApplicationLifetime` everywhere. The database, task
 * and client modules bring these with them, so `forRoot` is needed only to set the options.
 */
@Module({ imports: [ScopeCoreModule] })
export class ScopeModule extends ConfigurableScopeModule {}
