import { HttpModule, HttpService } from '@nestjs/axios';
import {
  Global,
  Module,
  type Abstract,
  type DynamicModule,
  type FactoryProvider,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { ScopeCoreModule } from '../scope/index.js';
import {
  HTTP_CLIENT_ROOT_OPTIONS,
  HttpClientFactory,
} from './http-client.factory.js';
import { HttpClient } from './http-client.js';
import type {
  ClientOptions,
  HttpClientRootOptions,
} from './http-client.options.js';

const CLIENT_OPTIONS = Symbol('CLIENT_OPTIONS');

/** A typed client's class, that class bound to an abstract one, or the name of a named client. */
export type ClientBinding<T> =
  Type<T> | { provide: Abstract<T>; useClass: Type<T> } | string;

export type AsyncOptions<Options> = Pick<ModuleMetadata, 'imports'> &
  Pick<FactoryProvider<Options>, 'useFactory' | 'inject'>;

@Global()
@Module({
  imports: [ScopeCoreModule],
  providers: [HttpClientFactory],
  exports: [HttpClientFactory],
})
class HttpClientCoreModule {}

/**
 * Registers typed clients, one class for each remote service. Imported without a method call, it
 * provides only `HttpClientFactory`.
 */
@Module({ imports: [HttpClientCoreModule] })
export class HttpClientModule {
  /**
   * Provides the client's class, a singleton, with an `HttpClient` of its own. To share it, add
   * `HttpClientModule` to the `exports` of the module that registers it.
   */
  static register<T>(
    client: ClientBinding<T>,
    { imports, ...options }: ClientOptions & Pick<ModuleMetadata, 'imports'>,
  ): DynamicModule {
    return this.registerAsync(client, { imports, useFactory: () => options });
  }

  static registerAsync<T>(
    client: ClientBinding<T>,
    { imports = [], useFactory, inject }: AsyncOptions<ClientOptions>,
  ): DynamicModule {
    const token = typeof client === 'object' ? client.provide : client;
    const typedClient = typeof client === 'string' ? [] : [client];
    return {
      module: HttpClientModule,
      imports: [HttpModule.register({}), ...imports],
      providers: [
        { provide: CLIENT_OPTIONS, useFactory, inject },
        {
          provide: HttpClient,
          inject: [HttpClientFactory, CLIENT_OPTIONS, HttpService, ModuleRef],
          useFactory: (
            factory: HttpClientFactory,
            options: ClientOptions,
            http: HttpService,
            module: ModuleRef,
          ) => factory.register(token, options, http.axiosRef, module),
        },
        ...typedClient,
      ],
      exports: typedClient,
    };
  }

  /** Optional: defaults and named resilience policies for every client. */
  static forRoot(options: HttpClientRootOptions): DynamicModule {
    return this.forRootAsync({ useFactory: () => options });
  }

  static forRootAsync({
    imports,
    useFactory,
    inject,
  }: AsyncOptions<HttpClientRootOptions>): DynamicModule {
    return {
      module: HttpClientModule,
      global: true,
      imports,
      providers: [{ provide: HTTP_CLIENT_ROOT_OPTIONS, useFactory, inject }],
      exports: [HTTP_CLIENT_ROOT_OPTIONS],
    };
  }
}
