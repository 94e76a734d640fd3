import {
  Module,
  type DynamicModule,
  type FactoryProvider,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { messageOf, StartupError } from '../common/index.js';
import { ApplicationLifetime, ScopeCoreModule } from '../scope/index.js';
import type { GrpcClientOptions } from './grpc-client.options.js';
import { GrpcClient } from './grpc-client.service.js';

const OPTIONS = Symbol('GrpcClientOptions');

/** `imports` serve both the factory and the client's own constructor. */
export type GrpcClientAsyncOptions = Pick<ModuleMetadata, 'imports'> &
  Pick<FactoryProvider<GrpcClientOptions>, 'inject' | 'useFactory'>;

/** Each registration exports one typed client, which injects a `GrpcClient` of its own. */
@Module({ imports: [ScopeCoreModule] })
export class GrpcClientModule {
  /** Registers `client`. Wrong options fail start-up; a server that is down does not. */
  static register(client: Type, options: GrpcClientOptions): DynamicModule {
    return this.registerAsync(client, { useFactory: () => options });
  }

  /** `register` with options that come from other providers. */
  static registerAsync(
    client: Type,
    { imports, inject, useFactory }: GrpcClientAsyncOptions,
  ): DynamicModule {
    return {
      module: GrpcClientModule,
      imports,
      providers: [
        { provide: OPTIONS, inject, useFactory },
        {
          provide: GrpcClient,
          inject: [OPTIONS, ApplicationLifetime],
          useFactory: (
            options: GrpcClientOptions,
            lifetime: ApplicationLifetime,
          ) => {
            try {
              const grpc = new GrpcClient(client.name, options);
              lifetime.onShutdown('close', () => grpc.close());
              return grpc;
            } catch (error) {
              throw new StartupError(
                `Check the gRPC options of ${client.name}: ${messageOf(error)}`,
              );
            }
          },
        },
        client,
      ],
      exports: [client],
    };
  }
}
