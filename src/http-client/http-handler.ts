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
  /** What fills the route. These may be secret. */
  readonly params?: Readonly<Record<string, unknown>>;
  /** The headers that were given for this very call. These may be secret too. */
  readonly ownHeaders?: Readonly<HttpHeaders>;
  /** Values in the body that are struck from errors, as headers and parameters always are. */
  readonly secrets?: readonly string[];
  readonly policy: CallPolicy;
  /** Whether a successful reply is wanted as a stream. */
  readonly streamsReply: boolean;
  /** When the deadline passes, on the clock of `performance.now()`. */
  endsAt: number;
  /** The attempts begun so far. */
  attempts: number;
  /** The requests as they left, so that their credentials can be struck from errors. */
  readonly sent: HttpRequest[];
  /** Set for a call through `http.fetch`. */
  readonly asFetch?: { redirect: Request['redirect'] };
  /** Of the latest attempt. @internal */
  departure?: Departure;
  /** Whether the latest reply is a 409 for a request that may still be running. @internal */
  isInProgress?: boolean;
}

/** How the transport tells the limits and the retries what became of an attempt. @internal */
export interface Departure {
  /** Whether any of the request may have reached the upstream. */
  readonly hasLeft: boolean;
  /** Throws if the upstream has asked for a wait since the attempt got its turn. */
  confirm(): void;
  /** Notes that the request is being written to a connection. */
  leave(): void;
}

/** A request on its way out. A handler may change it; each attempt starts from a fresh copy. */
export interface HttpRequest {
  readonly call: HttpCall;
  method: HttpMethod;
  /** Replace it rather than change it: the attempts of a call share the object. */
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
  /** Each `Set-Cookie` apart, if there was any. */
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
