import type { Readable } from 'node:stream';
import type { Cancellation } from '../scope/index.js';
import type { HttpHeaders, HttpMethod } from './message.types.js';
import type { CallPolicy } from './resilience/policy.types.js';

/** What all the attempts of one call share. */
export interface HttpCall {
  readonly client: string;
  readonly method: HttpMethod;
  /** The path as it was written, such as `/todos/{id}`. Unlike the URL, it is safe to log. */
  readonly route: string;
  /** Where the call goes, if its client has many hosts. */
  origin?: string;
  /** Whose token, breaker and limits the call uses. */
  partition?: string;
  /** The values of the route's `{name}` parameters. They may be secret. */
  readonly params?: Readonly<Record<string, unknown>>;
  /** The headers from the call's options, without those of the client. They may be secret. */
  readonly ownHeaders?: Readonly<HttpHeaders>;
  /** Values in the body to redact from errors. Headers and parameters are always redacted. */
  readonly secrets?: readonly string[];
  readonly policy: CallPolicy;
  /** Whether a successful reply is wanted as a stream. */
  readonly streamsReply: boolean;
  /** When the deadline passes, on the clock of `performance.now()`. */
  endsAt: number;
  /** The attempts begun so far. */
  attempts: number;
  /** Each request as it was finally sent, so that its credentials can be redacted from errors. */
  readonly sent: HttpRequest[];
  /** Set for a call through `http.fetch`. */
  readonly asFetch?: { redirect: Request['redirect'] };
  /** Tracks whether the latest attempt was sent. @internal */
  departure?: Departure;
  /** Whether the latest reply is a 409 for a request that may still be running. @internal */
  isInProgress?: boolean;
}

/**
 * Lets the transport tell the rate limits and the retry step whether an attempt was sent. @internal
 */
export interface Departure {
  /** Whether any of the request may have reached the upstream. */
  readonly hasLeft: boolean;
  /**
   * Call it just before sending. It throws if a 429 has paused the partition since the attempt
   * passed the rate limits.
   */
  confirm(): void;
  /** Notes that the request is being written to a connection. */
  leave(): void;
}

/** A request on its way out. A handler may change it; each attempt starts from a fresh copy. */
export interface HttpRequest {
  readonly call: HttpCall;
  method: HttpMethod;
  /** The attempts of a call share this object, so assign a new URL instead of changing it. */
  url: URL;
  headers: HttpHeaders;
  body?: string | Uint8Array | FormData | Readable;
  /** Its `signal` aborts when the caller gives up, and in an attempt handler also on a timeout. */
  readonly cancellation: Cancellation;
}

export interface HttpResponse {
  status: number;
  headers: HttpHeaders;
  /** Decompressed. It is a stream only for a successful call to `stream` or `fetch`. */
  body: Buffer | Readable;
  /** One entry for each `Set-Cookie` header, if there was any. */
  cookies?: string[];
  /** The URL that answered, if a redirect led there. */
  url?: URL;
}

export type HttpNext = (request: HttpRequest) => Promise<HttpResponse>;

/**
 * One step of a client's pipeline. `next` resolves for every status, and rejects only when there is
 * no reply. Handlers are singletons: use `CurrentCaller` to know who is calling.
 */
export interface HttpHandler {
  handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse>;
}

/** Joins handlers, outermost first, into one function that ends in `last`. */
export function chain(handlers: HttpHandler[], last: HttpNext): HttpNext {
  return handlers.reduceRight<HttpNext>(
    (next, handler) => (request) => handler.handle(request, next),
    last,
  );
}
