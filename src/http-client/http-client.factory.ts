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
import { APP_NAME, SharedLimitStore } from '../common/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { ClientSettings } from './client-settings.js';
import { authHandlers, tokenClientName } from './handlers/auth-handlers.js';
import { instanceOf } from './handlers/instance-of.js';
import { HttpClient } from './http-client.js';
import type {
  ClientOptions,
  HttpClientRootOptions,
  Injected,
} from './http-client.options.js';
import type { HttpHandler, HttpNext } from './http-handler.js';
import { StoreLink } from './limits/store-link.js';
import { Pipeline, type PipelineParts } from './pipeline.js';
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
  private storeLink?: StoreLink;

  constructor(
    private readonly lifetime: ApplicationLifetime,
    @Optional()
    @Inject(HTTP_CLIENT_ROOT_OPTIONS)
    private readonly root: HttpClientRootOptions = {},
    @Optional() @Inject(APP_NAME) private readonly appName?: string,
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
    options: ClientOptions,
    axios: AxiosInstance,
    module: ModuleRef,
  ): HttpClient {
    const settings = new ClientSettings(
      options.name ?? nameOf(token),
      options,
      this.root,
      this.appName,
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
      this.resolveParts(settings, module),
    );
    const client = new HttpClient(pipeline);
    this.clients.set(token, { client, pipeline });
    return client;
  }

  /**
   * For tests: replaces the network for a client's calls and for its OAuth 2 token requests.
   * @internal
   */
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

  private async resolveParts(
    settings: ClientSettings,
    module: ModuleRef,
  ): Promise<PipelineParts> {
    const { defaults = {} } = this.root;
    const { options } = settings;
    const resolve = <T extends object>(given: Injected<T>): Promise<T> =>
      instanceOf(given, settings, module);
    const all = (
      ...lists: (Injected<HttpHandler>[] | undefined)[]
    ): Promise<HttpHandler[]> =>
      Promise.all(lists.flatMap((list = []) => list.map(resolve)));
    const auth = await authHandlers(settings, resolve, (tokenUrl) =>
      this.createTokenClient(settings, tokenUrl),
    );
    return {
      perCall: await all(
        this.sharedHandlers,
        defaults.handlers,
        options.handlers,
      ),
      perAttempt: await all(
        auth,
        defaults.attemptHandlers,
        options.attemptHandlers,
      ),
      store: this.storeFor(settings, module),
    };
  }

  /**
   * Finds the store of shared rate limits, if the client has such a limit. The store is looked up
   * and not injected, because the database's options may come from an HTTP client, and injection
   * would then be circular.
   */
  private storeFor(
    settings: ClientSettings,
    module: ModuleRef,
  ): StoreLink | undefined {
    if (!settings.rateLimits.some(({ shared }) => shared)) return undefined;
    if (this.storeLink) return this.storeLink;
    let store: SharedLimitStore;
    try {
      store = module.get(SharedLimitStore, { strict: false });
    } catch {
      throw settings.fault(
        'a rateLimit with shared: true needs a store to count in. Import CoreModule or DatabaseModule.forRoot.',
      );
    }
    const link = (this.storeLink = new StoreLink(store));
    this.lifetime.onShutdown('close', () => link.close());
    return link;
  }

  /**
   * Creates a separate client for the token server, so that none of the headers of `owner` reach
   * that server.
   */
  private createTokenClient(
    owner: ClientSettings,
    baseUrl: string,
  ): HttpClient {
    const connection = {
      ...this.root.defaults?.connection,
      ...owner.options.connection,
    };
    const settings = new ClientSettings(
      tokenClientName(owner),
      // The call that needs the token does the retrying.
      {
        baseUrl,
        connection,
        maxPartitions: owner.maxPartitions,
        resilience: { retry: false },
      },
      {},
      this.appName,
    );
    const handlers = { perCall: this.sharedHandlers, perAttempt: [] };
    const pipeline = this.createPipeline(
      settings,
      undefined,
      async () => handlers,
    );
    this.tokenPipelines.set(owner, pipeline);
    return new HttpClient(pipeline);
  }
}

function nameOf(token: HttpClientToken): string {
  return typeof token === 'string' ? token : token.name;
}
