import type { INestMicroservice, Type } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { fieldOf, StartupError } from '../common/index.js';
import { ApplicationLifetime } from './application-lifetime.service.js';
import { markedProviders } from './marked-providers.js';
import { changedInternal } from './nest-internals.js';

export interface AppSetupHandler {
  /** Runs once, before the application starts. It cannot be async: await in a factory provider, and inject the result. */
  setUp(app: NestExpressApplication): void;
}

const APP_SETUP = Symbol('app setup');

/**
 * Marks a provider, in any module, whose `setUp` does what one would otherwise write in `main.ts`, such
 * as adding a body parser, middleware, a WebSocket adapter or a microservice. Unlike `main.ts`, it also
 * runs in tests.
 */
export function AppSetup(): (target: Type<AppSetupHandler>) => void {
  return (target) => Reflect.defineMetadata(APP_SETUP, true, target);
}

/** Runs every `@AppSetup()`. The microservices that they connect start with the application. */
export function applyAppSetups(app: NestExpressApplication): void {
  const modules = app.get(ModulesContainer);
  for (const provider of markedProviders<AppSetupHandler>(modules, APP_SETUP)) {
    const { name } = provider;
    if (!provider.isDependencyTreeStatic() || provider.isTransient) {
      throw new StartupError(
        `${name} is an @AppSetup(), so it and what it injects must be singletons.`,
      );
    }
    const connected = app.getMicroservices().length;
    const result: unknown = provider.instance.setUp(app);
    if (result instanceof Promise) {
      throw new StartupError(
        `${name}.setUp must not be async. Await in a factory provider, and inject its result.`,
      );
    }
    for (const microservice of app.getMicroservices().slice(connected)) {
      assertGuarded(app, microservice, name);
      app.get(ApplicationLifetime).onStarted(() => microservice.listen());
    }
  }
}

/** By default Nest keeps global guards from a microservice, which would leave its handlers open. */
function assertGuarded(
  app: NestExpressApplication,
  microservice: INestMicroservice,
  name: string,
): void {
  const config = fieldOf(microservice, 'applicationConfig');
  if (!(config instanceof ApplicationConfig)) {
    throw changedInternal(
      'NestMicroservice.applicationConfig',
      'check that guards reach a microservice',
    );
  }
  if (config === app.get(ApplicationConfig)) return;
  throw new StartupError(
    `${name} connects a microservice that no guard would reach. ` +
      'Pass { inheritAppConfig: true } as the second argument of connectMicroservice.',
  );
}
