import type { Type } from '@nestjs/common';
import type { Readable } from 'node:stream';
import type { Schema } from '../common/index.js';
import type { HttpHeaders, HttpMethod } from './message.types.js';
import type { CallResilience } from './resilience/policy.types.js';

export type ParamValue = string | number | bigint | boolean | Date;

export type QueryValue =
  | ParamValue
  | null
  | undefined
  | readonly QueryValue[]
  | { readonly [key: string]: QueryValue };

/** An array repeats the name, an object gives `name[key]`, and `null` and `undefined` are left out. */
export type Query = Record<string, QueryValue>;

/**
 * How a parameter is written. `comma`, `space` and `pipe` join an array into one value. `flat`
 * sends an object's fields under their own names. `slashes` leaves the slashes of a path parameter
 * unencoded. `brackets` writes arrays as `a[]=x` and `indexed` as `a[0]=x`, at any depth.
 */
export type ParamStyle =
  'comma' | 'space' | 'pipe' | 'flat' | 'slashes' | 'brackets' | 'indexed';

/** An array is joined by commas. `null` and `undefined` are left out. */
export type HeaderValue = ParamValue | readonly ParamValue[] | null | undefined;

/** What checks a value: a class-validator class, or a Standard Schema such as zod's. */
export type Model<Value = unknown> = Type<Value & object> | Schema<Value>;

/**
 * How to read a reply: with a model, with `[model]` for an array, or unvalidated as JSON, text or
 * bytes.
 */
export type ResponseShape =
  Model | readonly [Model] | 'json' | 'text' | 'bytes';

export interface RequestOptions {
  /** Replaces the client's `baseUrl` for this call. The client's `origins` must allow it. */
  baseUrl?: string;
  /** Fills each `{name}` of the path, encoded. */
  params?: Record<string, ParamValue>;
  query?: Query;
  /**
   * The style of each parameter or form field that needs one, by name. `*` stands for all others.
   */
  styles?: Record<string, ParamStyle>;
  /** These override the client's `headers` and `auth`. */
  headers?: Record<string, HeaderValue>;
  /**
   * A string is sent as text, `URLSearchParams` as a form, `FormData` as multipart, bytes and
   * streams as they are, and anything else as JSON, or as the form that `Content-Type` names. A
   * stream is never sent twice.
   */
  body?: unknown;
  /**
   * Values in the body to redact if an error reply repeats them. Headers and parameters are always
   * redacted.
   */
  secrets?: readonly string[];
  /** Sent as `Idempotency-Key`, which lets a POST or PATCH be retried. */
  idempotencyKey?: string;
  /** Whose token, breaker and limits to use. It wins over the client's `partition`. */
  partition?: string;
  /** Cancels the call. The signal of the running request or task does too, without being passed. */
  signal?: AbortSignal;
  resilience?: CallResilience;
}

export interface CallOptions<
  Shape = ResponseShape,
  Optional = boolean,
  Full = boolean,
> extends RequestOptions {
  /** Without it, a JSON reply is parsed, and any other is text, or bytes if it is no valid text. */
  response?: Shape;
  /** Gives `undefined` for 404 instead of throwing. */
  optional?: Optional;
  /** Gives `{ status, headers, body }` instead of the body alone. */
  full?: Full;
}

export interface StreamOptions extends RequestOptions {
  /** `GET` by default. */
  method?: HttpMethod;
}

export interface FullReply<Body> {
  status: number;
  headers: HttpHeaders;
  body: Body;
  /** One entry for each `Set-Cookie` header, if there was any. */
  cookies?: string[];
}

export type StreamReply = FullReply<Readable>;

type ValueOf<Checker> =
  Checker extends Schema<infer Output>
    ? Output
    : Checker extends Type<infer Instance>
      ? Instance
      : unknown;

/** The body that a `response` option asks for. */
export type BodyOf<Shape> = Shape extends readonly [infer Item]
  ? ValueOf<Item>[]
  : Shape extends 'text'
    ? string
    : Shape extends 'bytes'
      ? Buffer
      : ValueOf<Shape>;

/** What a call resolves with, given its options `optional` and `full`. */
export type Reply<Body, Optional, Full> =
  | (Full extends true ? FullReply<Body> : Body)
  | (Optional extends true ? undefined : never);

type ParamNames<Path> = Path extends `${string}{${infer Name}}${infer Rest}`
  ? Name | ParamNames<Rest>
  : never;

/** `Options`, which must have `params` when the path has parameters. */
export type WithParams<Path, Options> = [ParamNames<Path>] extends [never]
  ? Options
  : Options & { params: Record<ParamNames<Path>, ParamValue> };

/** The last argument of a call, which may be left out when the path has no parameters. */
export type OptionsFor<Path, Options> = [ParamNames<Path>] extends [never]
  ? [options?: Options]
  : [options: WithParams<Path, Options>];
