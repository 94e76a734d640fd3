import {
  Inject,
  Injectable,
  Optional,
  type Abstract,
  type OnModuleInit,
  type Type,
} from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { AxiosInstance } from 'axios';
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../common/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { ClientSettings } from './client-settings.js';
import { BearerHandler } from './handlers/bearer.handler.js';
import { OAuth2TokenProvider } from './handlers/oauth2.token-provider.js';
import { HttpClient } from './http-client.js';
import type {
  HttpClientOptions,
  HttpClientRootOptions,
  Injected,
} from './http-client.options.js';
import type { HttpHandler, HttpNext } from './http-handler.js';
import { Pipeline, type CustomHandlers } from './pipeline.js';
import { headerFault } from './request/headers.js';
import type { BreakerState } from './resilience/circuit-breaker.js';

export const HTTP_CLIENT_ROOT_OPTIONS = Symbol('HTTP_CLIENT_ROOT_OPTIONS');

/** The name of a named client, or the class that a typed client is injected as. */
export type HttpClientToken = string | Type | Abstract<unknown>;

/** Holds every registered client. */
@Injectable()
export class HttpClientFactory implements OnModuleInit {
  private readonly clients = new Map<
    HttpClientToken,
    { client: HttpClient; pipeline: Pipeline }
  >();
  private readonly tokenPipelines = new Map<ClientSettings, Pipeline>();
  private readonly sharedHandlers: HttpHandler[] = [];

  constructor(
    private readonly lifetime: ApplicationLifetime,
    @Optional()
    @Inject(HTTP_CLIENT_ROOT_OPTIONS)
    private readonly root: HttpClientRootOptions = {},
  ) {}

  /** A named client. Call it when the client is needed: in a constructor it may not exist yet. */
  get(token: HttpClientToken): HttpClient {
    return this.entry(token).client;
  }

  /** Adds a once-per-call handler to every client. Call it in a constructor. */
  addHandler(handler: HttpHandler): void {
    this.sharedHandlers.push(handler);
  }

  /** The state of each client's circuit breaker, by the client's name. */
  breakerStates(): Record<string, BreakerState> {
    return Object.fromEntries(
      this.pipelines.map((pipeline) => [
        pipeline.settings.name,
        pipeline.breakerState,
      ]),
    );
  }

  /** Builds each pipeline now, so that a faulty handler fails start-up and not the first call. */
  async onModuleInit(): Promise<void> {
    for (const pipeline of this.pipelines) await pipeline.build();
  }

  /** The same registration in several modules gives one client. @internal */
  register(
    token: HttpClientToken,
    options: HttpClientOptions,
    axios: AxiosInstance,
    module: ModuleRef,
  ): HttpClient {
    const settings = new ClientSettings(
      options.name ?? nameOf(token),
      options,
      this.root,
    );
    const existing = this.clients.get(token);
    if (
      existing &&
      isDeepStrictEqual(existing.pipeline.settings.options, options)
    )
      return existing.client;
    settings.require(
      !existing,
      'it is registered twice with different options. Register it in one module and export that',
    );
    settings.require(
      !(settings.name in this.breakerStates()),
      'another client has this name. Set the option name',
    );

    const pipeline = this.createPipeline(settings, axios, () =>
      this.resolveHandlers(settings, module),
    );
    const client = new HttpClient(pipeline);
    this.clients.set(token, { client, pipeline });
    return client;
  }

  /** For tests: what a client's calls, and those for its OAuth 2 tokens, end in. @internal */
  replaceTransport(token: HttpClientToken, transport: HttpNext): void {
    const { pipeline } = this.entry(token);
    pipeline.transport = transport;
    const forTokens = this.tokenPipelines.get(pipeline.settings);
    if (forTokens) forTokens.transport = transport;
  }

  private get pipelines(): Pipeline[] {
    return [...this.clients.values()].map(({ pipeline }) => pipeline);
  }

  private entry(token: HttpClientToken): {
    client: HttpClient;
    pipeline: Pipeline;
  } {
    const entry = this.clients.get(token);
    if (entry) return entry;
    throw new Error(
      `No HTTP client is registered as ${nameOf(token)}. Import HttpClientModule.register for it.`,
    );
  }

  private createPipeline(
    ...parts: ConstructorParameters<typeof Pipeline>
  ): Pipeline {
    const pipeline = new Pipeline(...parts);
    this.lifetime.onShutdown('close', () => pipeline.close());
    return pipeline;
  }

  private async resolveHandlers(
    settings: ClientSettings,
    module: ModuleRef,
  ): Promise<CustomHandlers> {
    const layers = [this.root.defaults ?? {}, settings.options];
    const resolve = (list: Injected<HttpHandler>[]): Promise<HttpHandler[]> =>
      Promise.all(list.map((handler) => instanceOf(handler, settings, module)));
    const auth = await this.authHandler(settings, module);
    return {
      perCall: [
        ...this.sharedHandlers,
        ...(await resolve(layers.flatMap((layer) => layer.handlers ?? []))),
      ],
      perAttempt: [
        ...(auth ? [auth] : []),
        ...(await resolve(
          layers.flatMap((layer) => layer.attemptHandlers ?? []),
        )),
      ],
    };
  }

  private async authHandler(
    settings: ClientSettings,
    module: ModuleRef,
  ): Promise<HttpHandler | undefined> {
    const { auth, connection } = settings.options;
    const fixed = (
      name: string,
      prefix: string,
      secret: string,
    ): HttpHandler => {
      const headers = { [name.toLowerCase()]: prefix + secret };
      settings.require(
        !!secret && !headerFault(headers),
        'the credential in auth is empty or no valid header value',
      );
      return {
        handle: (request, next) =>
          next({ ...request, headers: { ...request.headers, ...headers } }),
      };
    };
    if (!auth) return undefined;
    if ('apiKey' in auth)
      return fixed(auth.header ?? 'X-API-Key', '', auth.apiKey);
    if ('bearer' in auth) {
      const { bearer } = auth;
      settings.require(!!bearer, 'auth.bearer is empty');
      return typeof bearer === 'string'
        ? fixed('Authorization', 'Bearer ', bearer)
        : new BearerHandler(await instanceOf(bearer, settings, module));
    }

    const { tokenUrl, clientId, clientSecret } = auth.oauth2;
    settings.checkUrl('auth.oauth2.tokenUrl', tokenUrl);
    settings.require(
      !!clientId && !!clientSecret,
      'auth.oauth2 needs clientId and clientSecret',
    );
    // A client of its own, so that none of this client's headers reach the token server.
    const options = {
      baseUrl: tokenUrl,
      connection: { ...this.root.defaults?.connection, ...connection },
    };
    const tokenSettings = new ClientSettings(
      `${settings.name} (token)`,
      options,
      {},
    );
    const handlers = { perCall: this.sharedHandlers, perAttempt: [] };
    const pipeline = this.createPipeline(
      tokenSettings,
      undefined,
      async () => handlers,
    );
    this.tokenPipelines.set(settings, pipeline);
    const tokens = new HttpClient(pipeline);
    return new BearerHandler(
      new OAuth2TokenProvider(auth.oauth2, (form) => tokens.post('', form)),
    );
  }
}

function nameOf(token: HttpClientToken): string {
  return typeof token === 'string' ? token : token.name;
}

async function instanceOf<T extends object>(
  given: Injected<T>,
  settings: ClientSettings,
  module: ModuleRef,
): Promise<T> {
  if (typeof given !== 'function') return given;
  const type = given as Type<T>;
  try {
    return isProvided(type, module)
      ? module.get(type, { strict: false })
      : await module.create(type);
  } catch (error) {
    const advice =
      'It must be a singleton, and its dependencies global or among the imports of the registration';
    throw settings.fault(
      `${type.name} cannot be injected. ${advice}: ${messageOf(error).split('\n')[0]}`,
    );
  }
}

function isProvided(type: Type, module: ModuleRef): boolean {
  try {
    module.introspect(type);
    return true;
  } catch {
    return false;
  }
}
