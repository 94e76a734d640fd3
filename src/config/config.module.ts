import {
  Inject,
  Module,
  type DynamicModule,
  type OnModuleInit,
  type Type,
} from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import type { Express } from 'express';
import { strategiesIn } from '../auth/index.js';
import {
  ENVIRONMENT,
  loadEnvironment,
  nodeEnvOf,
  type Environment,
} from './environment.js';
import { parseSettings } from './parse-settings.js';
import { Settings } from './settings.js';

const PARSED = Symbol('PARSED');

@Module({})
export class ConfigModule implements OnModuleInit {
  constructor(
    @Inject(ENVIRONMENT) private readonly environment: Environment,
    private readonly host: HttpAdapterHost,
  ) {}

  /**
   * Validates the given settings classes together, and makes each injectable everywhere. A subclass
   * of `Settings` may stand in for it, and its defaults then hold for the starter's modules too.
   */
  static forRoot(classes: Type<object>[]): DynamicModule {
    const subclass = classes.find((type) => type.prototype instanceof Settings);
    const aliases =
      subclass && !classes.includes(Settings)
        ? [{ provide: Settings, useExisting: subclass }]
        : [];
    return {
      module: ConfigModule,
      global: true,
      providers: [
        { provide: ENVIRONMENT, useFactory: loadEnvironment },
        {
          provide: PARSED,
          inject: [ENVIRONMENT, ModulesContainer],
          useFactory: (environment: Environment, modules: ModulesContainer) =>
            parseSettings(
              classes,
              environment,
              strategiesIn(modules).length > 0,
            ),
        },
        ...classes.map((type, index) => ({
          provide: type,
          inject: [PARSED],
          useFactory: (parsed: object[]) => parsed[index],
        })),
        ...aliases,
      ],
      exports: [...classes, ...aliases],
    };
  }

  /**
   * Nest creates Express before any provider. So Express has read `NODE_ENV` before `.env` was loaded
   * and the spelling was corrected, and is given the right value here.
   */
  onModuleInit(): void {
    const name = nodeEnvOf(this.environment.NODE_ENV ?? '');
    const express = this.host.httpAdapter?.getInstance<Express>();
    if (!name || !express || express.get('env') === name) return;
    express.set('env', name).set('view cache', name === 'production');
  }
}
