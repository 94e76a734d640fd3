import { Module, type DynamicModule, type Type } from '@nestjs/common';
import {
  ENVIRONMENT,
  loadEnvironment,
  type Environment,
} from './environment.js';
import { parseSettings } from './parse-settings.js';

const PARSED = Symbol('PARSED');

@Module({})
export class ConfigModule {
  /** Validates the given settings classes together, and makes each injectable everywhere. */
  static forRoot(classes: Type<object>[]): DynamicModule {
    return {
      module: ConfigModule,
      global: true,
      providers: [
        { provide: ENVIRONMENT, useFactory: loadEnvironment },
        {
          provide: PARSED,
          inject: [ENVIRONMENT],
          useFactory: (environment: Environment) =>
            parseSettings(classes, environment),
        },
        ...classes.map((type, index) => ({
          provide: type,
          inject: [PARSED],
          useFactory: (parsed: object[]) => parsed[index],
        })),
      ],
      exports: classes,
    };
  }
}
