import type { Type } from '@nestjs/common';
import type { SecureContextOptions } from 'node:tls';
import type { Caller } from '../scope/index.js';
import type { ParamStyle } from './call.types.js';
import type { TokenProvider } from './handlers/bearer.handler.js';
import type { OAuth2Options } from './handlers/oauth2.token-provider.js';
import type { HttpHandler } from './http-handler.js';
import type { Origins } from './origins/allowed-origins.js';
import type { Resilience } from './resilience/policy.types.js';

export interface ConnectionOptions {
  max?: number;
  connectTimeoutMs?: number;
  idleTimeoutMs?: number;
  /**
   * After this time a connection takes no new calls, so that the client notices a change in DNS.
   */
  lifetimeMs?: number;
  /** Offers HTTP/2 to a TLS server. */
  http2?: boolean;
  tls?: Pick<
    SecureContextOptions,
    'ca' | 'cert' | 'key' | 'pfx' | 'passphrase'
  >;
  /** A proxy's URL, or `false` for none. By default `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` decide. */
  proxy?: string | false;
}

/**
 * An instance or a class. A class is taken from the module that provides it, or else is
 * instantiated with its dependencies.
 */
export type Injected<T> = T | Type<T>;

export type HttpAuth =
  | { apiKey: string; /** `X-API-Key` by default. */ header?: string }
  | { bearer: string | Injected<TokenProvider> }
  | { oauth2: OAuth2Options };

/**
 * The options that can have a default for all clients. `auth` cannot, so that no credential reaches
 * the wrong service.
 */
export interface HttpClientDefaults {
  headers?: Record<string, string>;
  /** Run once per call, in order, outside the retries. */
  handlers?: Injected<HttpHandler>[];
  /** Run once per attempt, in order, after the credentials are added. */
  attemptHandlers?: Injected<HttpHandler>[];
  connection?: ConnectionOptions;
  /** The name of resilience settings in `forRoot({ policies })`. `resilience` overrides them. */
  policy?: string;
  resilience?: Resilience;
  /** The most origins that the client keeps a pool, breaker and limits for. */
  maxOrigins?: number;
  /**
   * The most partitions that the client keeps a token, breaker and limits for. By default
   * `maxOrigins`.
   */
  maxPartitions?: number;
  maxRedirects?: number;
  /**
   * The largest reply after decompression, or the largest item of `events` and `lines`. `stream`
   * has no limit.
   */
  maxReplyBytes?: number;
  /** For all the headers of one reply. By default Node's own limit, 16 KiB. */
  maxReplyHeaderBytes?: number;
}

export interface HttpClientOptions extends HttpClientDefaults {
  /** Calls cannot leave its origin or climb above its path. */
  baseUrl: string;
  /**
   * The origins that a call's `baseUrl` may point to. Without this option, a call with a `baseUrl`
   * is refused.
   */
  origins?: Origins;
  /** The other origins that a GET may be redirected to, without any credential. By default none. */
  redirectOrigins?: Origins;
  /** For logs, errors and metrics. By default the name of the class. */
  name?: string;
  auth?: HttpAuth;
  /** Names the partition of a call, such as its tenant. Each has its own token, breaker and limits. */
  partition?: (caller: Caller) => string | undefined;
  /** For every call. A call's own `styles` win, name by name. */
  styles?: Record<string, ParamStyle>;
  /** Sends the caller as `X-Caller-Subject`, `X-Caller-Roles` and `X-Caller-Tenant`. */
  forwardCaller?: boolean;
}

/** A client with `origins` needs no `baseUrl` of its own. */
export interface ManyHostsOptions extends Partial<HttpClientOptions> {
  origins: Origins;
}

export type ClientOptions = HttpClientOptions | ManyHostsOptions;

export interface HttpClientRootOptions {
  defaults?: HttpClientDefaults;
  /** Resilience settings that clients share by name. Each client still has its own breaker and limits. */
  policies?: Record<string, Resilience>;
}
