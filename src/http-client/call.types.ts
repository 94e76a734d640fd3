import type { Type } from '@nestjs/common';
import type { Readable } from 'node:stream';
import type { HttpHeaders } from './message.types.js';
import type { CallResilience } from './resilience/policy.types.js';

export type ParamValue = string | number | bigint | boolean | Date;

/** An array repeats the name. `null` and `undefined` are left out. */
export type Query = Record<
  string,
  ParamValue | readonly ParamValue[] | null | undefined
>;

/** A class-validator class, `[Class]` for an array of them, or a form that is not checked. */
export type ResponseShape =
  Type<object> | readonly [Type<object>] | 'json' | 'text' | 'bytes';

export interface RequestOptions {
  /** Fills each `{name}` of the path, encoded. */
  params?: Record<string, ParamValue>;
  query?: Query;
  headers?: Record<string, string | undefined>;
  /**
   * A string is sent as text, `URLSearchParams` as a form, `FormData` as multipart, bytes and
   * streams as they are, and anything else as JSON. A stream is never sent twice.
   */
  body?: unknown;
  /** Sent as `Idempotency-Key`, which lets a POST or PATCH be retried. */
  idempotencyKey?: string;
  /** Obeyed as well as the signal of the running request or task. */
  signal?: AbortSignal;
  resilience?: CallResilience;
}

export interface CallOptions<
  Shape = ResponseShape,
  Optional = boolean,
  Full = boolean,
> extends RequestOptions {
  /** Without it, a JSON reply is parsed and any other is text. */
  response?: Shape;
  /** Gives `undefined` for 404 instead of throwing. */
  optional?: Optional;
  /** Gives `{ status, headers, body }` instead of the body alone. */
  full?: Full;
}

export interface FullReply<Body> {
  status: number;
  headers: HttpHeaders;
  body: Body;
  /** Each `Set-Cookie` apart, if there was any. */
  cookies?: string[];
}

export type StreamReply = FullReply<Readable>;

/** The body that a `response` option asks for. */
export type BodyOf<Shape> = Shape extends readonly [Type<infer Item>]
  ? Item[]
  : Shape extends Type<infer Instance>
    ? Instance
    : Shape extends 'text'
      ? string
      : Shape extends 'bytes'
        ? Buffer
        : unknown;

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
