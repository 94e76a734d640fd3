import { Injectable, type OnModuleInit } from '@nestjs/common';
import { DiscoveryService, MetadataScanner } from '@nestjs/core';
import { StartupError } from '../common/index.js';

/** The metadata that @nestjs/schedule puts on `@Cron`, `@Interval` and `@Timeout` methods. */
const SCHEDULER_TYPE = 'SCHEDULER_TYPE';

/** Fails start-up for a timer on a request-scoped provider, which Nest would never fire. */
@Injectable()
export class TimerCheck implements OnModuleInit {
  constructor(
    private readonly discovery: DiscoveryService,
    private readonly scanner: MetadataScanner,
  ) {}

  onModuleInit(): void {
    const { discovery, scanner } = this;
    for (const provider of [
      ...discovery.getProviders(),
      ...discovery.getControllers(),
    ]) {
      const prototype = provider.metatype?.prototype;
      if (!prototype || provider.isDependencyTreeStatic()) continue;
      const timer = scanner
        .getAllMethodNames(prototype)
        .find((name) => Reflect.hasMetadata(SCHEDULER_TYPE, prototype[name]));
      if (timer) {
        throw new StartupError(
          `${provider.name}.${timer} would never fire, because ${provider.name} is request-scoped ` +
            'or depends on a provider that is. Inject ScopeRunner and call ' +
            'run(Provider, ...) in the method, or use @Task({ schedule }).',
        );
      }
    }
  }
}
