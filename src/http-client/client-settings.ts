import { maxHeaderSize } from 'node:http';
import { createSecureContext } from 'node:tls';
import {
  DEFAULT_APP_NAME,
  MAX_TIMER_MS,
  messageOf,
  StartupError,
} from '../common/index.js';
import type {
  ConnectionOptions,
  ClientOptions,
  HttpClientRootOptions,
} from './http-client.options.js';
import { isValidOrigins, type Origins } from './origins/allowed-origins.js';
import { headerFault, lowerCased } from './request/headers.js';
import { isHttpUrl } from './request/url.js';
import type {
  CallPolicy,
  CallResilience,
  RateLimitOptions,
  Resilience,
} from './resilience/policy.types.js';

const RETRY = { retries: 3, delayMs: 200, maxDelayMs: 5000 };
const CONCURRENCY = { max: 100, queue: 10_000 };
const BREAKER = { failures: 10, window: 20, openMs: 5000 };
const CONNECTION = {
  max: 100,
  connectTimeoutMs: 5000,
  idleTimeoutMs: 4000,
  lifetimeMs: 120_000,
};
const MAY_BE_ZERO = new Set([
  'retries',
  'delayMs',
  'maxDelayMs',
  'maxWaitMs',
  'queue',
  'maxRedirects',
]);

/** One client's options, laid over the defaults and checked. */
export class ClientSettings {
  readonly baseUrl?: URL;
  readonly origins?: Origins;
  readonly redirectOrigins?: Origins;
  readonly maxOrigins: number;
  readonly maxPartitions: number;
  readonly headers: Record<string, string>;
  readonly connection: ConnectionOptions & typeof CONNECTION;
  readonly maxRedirects: number;
  readonly maxReplyBytes: number;
  readonly maxReplyHeaderBytes: number;
  readonly policy: CallPolicy;
  readonly concurrency?: typeof CONCURRENCY;
  readonly breaker?: typeof BREAKER;
  readonly rateLimits: RateLimitOptions[];

  constructor(
    readonly name: string,
    readonly options: ClientOptions,
    { defaults = {}, policies = {} }: HttpClientRootOptions,
    readonly userAgent = DEFAULT_APP_NAME,
  ) {
    this.origins = options.origins;
    this.redirectOrigins = options.redirectOrigins;
    if (options.baseUrl !== undefined || !options.origins)
      this.baseUrl = this.checkUrl('baseUrl', options.baseUrl ?? '');
    this.require(
      !this.baseUrl?.username && !this.baseUrl?.password,
      'baseUrl must hold no credentials. Use auth or headers',
    );
    this.headers = {
      ...lowerCased(defaults.headers),
      ...lowerCased(options.headers),
    };
    this.connection = overlay(
      CONNECTION,
      defaults.connection,
      options.connection,
    );
    this.maxOrigins = options.maxOrigins ?? defaults.maxOrigins ?? 1000;
    this.maxPartitions =
      options.maxPartitions ?? defaults.maxPartitions ?? this.maxOrigins;
    this.maxRedirects = options.maxRedirects ?? defaults.maxRedirects ?? 5;
    this.maxReplyBytes =
      options.maxReplyBytes ?? defaults.maxReplyBytes ?? 10 * 1024 * 1024;
    this.maxReplyHeaderBytes =
      options.maxReplyHeaderBytes ??
      defaults.maxReplyHeaderBytes ??
      maxHeaderSize;

    const layers = [defaults, options].flatMap(
      ({ policy, resilience = {} }): Resilience[] => {
        this.require(
          !policy || policy in policies,
          `no policy is named "${policy}" in HttpClientModule.forRoot`,
        );
        return policy ? [policies[policy], resilience] : [resilience];
      },
    );
    this.policy = layers.reduce(withOverride, {
      deadlineMs: 30_000,
      attemptTimeoutMs: 10_000,
      retry: RETRY,
    });
    this.concurrency = unlessOff(
      CONCURRENCY,
      layers.map((layer) => layer.concurrency),
    );
    this.breaker = unlessOff(
      BREAKER,
      layers.map((layer) => layer.breaker),
    );
    this.rateLimits = [
      layers.findLast((layer) => layer.rateLimit !== undefined)?.rateLimit ||
        [],
    ].flat();
    this.check();
    this.checkRateLimits();
  }

  /** Fails start-up with a message that names this client. Never give it a value that may be secret. */
  require(condition: boolean, rule: string | undefined): void {
    if (!condition) throw this.fault(`${rule}.`);
  }

  fault(text: string): StartupError {
    return new StartupError(`The HTTP client ${this.name}: ${text}`);
  }

  checkUrl(option: string, url: string): URL {
    this.require(
      isHttpUrl(url),
      `${option} must be an http:// or https:// URL`,
    );
    return new URL(url);
  }

  private check(): void {
    const {
      connection,
      policy,
      concurrency,
      breaker,
      maxOrigins,
      maxPartitions,
      maxRedirects,
      maxReplyBytes,
      maxReplyHeaderBytes,
    } = this;
    const fault =
      numberFault({
        connection,
        resilience: { ...policy, concurrency, breaker },
        maxOrigins,
        maxPartitions,
        maxRedirects,
        maxReplyBytes,
        maxReplyHeaderBytes,
      }) ?? headerFault(this.headers);
    this.require(!fault, fault);
    this.require(
      !breaker || breaker.failures <= breaker.window,
      'breaker.failures must not exceed breaker.window',
    );
    this.require(
      ['undefined', 'function'].includes(typeof this.options.partition),
      'partition must be a function of the caller',
    );
    for (const option of ['origins', 'redirectOrigins'] as const) {
      const origins = this[option];
      this.require(
        origins === undefined || isValidOrigins(origins),
        `${option} must be 'public', 'any' or a list such as ['https://*.example.com']`,
      );
      this.require(
        origins !== 'public' || !connection.proxy,
        `${option}: 'public' cannot see the address behind connection.proxy. Use 'any' with a proxy that refuses private addresses`,
      );
    }
    if (connection.proxy) this.checkUrl('connection.proxy', connection.proxy);
    try {
      if (connection.tls) createSecureContext(connection.tls);
    } catch (error) {
      throw this.fault(`connection.tls cannot be used: ${messageOf(error)}`);
    }
  }

  private checkRateLimits(): void {
    const counted = new Set<string>();
    for (const { max, perMs, shared = false, per } of this.rateLimits) {
      const fault = numberFault(
        { max: Number(max), perMs: Number(perMs) },
        'resilience.rateLimit.',
      );
      this.require(!fault, fault);
      this.require(
        [undefined, 'partition', 'client'].includes(per),
        "resilience.rateLimit.per must be 'partition' or 'client'",
      );
      if (!shared) continue;
      // Two shared limits with the same `per` and `perMs` would have the same key in the store,
      // which would count each call twice.
      const name = `${per ?? 'partition'} ${perMs}`;
      this.require(
        !counted.has(name),
        'two shared rate limits have the same per and perMs. Keep the lower one',
      );
      counted.add(name);
    }
  }
}

export function withOverride(
  policy: CallPolicy,
  override: CallResilience,
): CallPolicy {
  return {
    deadlineMs: override.deadlineMs ?? policy.deadlineMs,
    attemptTimeoutMs: override.attemptTimeoutMs ?? policy.attemptTimeoutMs,
    maxWaitMs: override.maxWaitMs ?? policy.maxWaitMs,
    retry: overlay(
      policy.retry,
      override.retry === false ? { retries: 0 } : override.retry,
    ),
    fallback: override.fallback ?? policy.fallback,
  };
}

/** Describes the first number in `group`, at any depth, that is not a valid count or duration. */
export function numberFault(group: object, parent = ''): string | undefined {
  for (const [key, value] of Object.entries(group)) {
    const least = MAY_BE_ZERO.has(key) ? 0 : 1;
    if (
      typeof value === 'number' &&
      !(Number.isInteger(value) && value >= least && value <= MAX_TIMER_MS)
    ) {
      return `${parent}${key} must be a whole number from ${least} to ${MAX_TIMER_MS}`;
    }
    const inner =
      typeof value === 'object' &&
      value &&
      key !== 'tls' &&
      numberFault(value, `${parent}${key}.`);
    if (inner) return inner;
  }
  return undefined;
}

/** Later layers win, but a field that is `undefined` changes nothing. */
function overlay<T extends object>(
  base: T,
  ...layers: (object | undefined)[]
): T {
  const entries = layers.flatMap((layer) => Object.entries(layer ?? {}));
  return {
    ...base,
    ...Object.fromEntries(entries.filter(([, value]) => value !== undefined)),
  };
}

function unlessOff<T extends object>(
  base: T,
  layers: (object | false | undefined)[],
): T | undefined {
  if (layers.findLast((layer) => layer !== undefined) === false)
    return undefined;
  return overlay(base, ...layers.map((layer) => layer || undefined));
}
