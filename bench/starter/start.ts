import { Module, type ModuleMetadata, type Type } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { ConfigModule, Settings } from '../../src/config/index.js';
import { CoreModule } from '../../src/core.module.js';
import { ApplicationLifetime } from '../../src/scope/index.js';
import { serve } from '../../src/serve.js';

type Get = <T>(token: Type<T>) => T;

/** Serves the modules as `main.ts` does. Once they have started, it gives their providers. */
export function start(metadata: ModuleMetadata): Promise<Get> {
  return new Promise((resolve) => {
    @Module(metadata)
    class BenchModule {
      constructor(lifetime: ApplicationLifetime, moduleRef: ModuleRef) {
        lifetime.onStarted(() =>
          resolve((token) => moduleRef.get(token, { strict: false })),
        );
      }
    }
    void serve(BenchModule);
  });
}

/** The starter without its examples. */
export const core = [ConfigModule.forRoot([Settings]), CoreModule];
