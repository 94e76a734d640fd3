import type { Type } from '@nestjs/common';
import type { Readable } from 'node:stream';
import type { CallResilience } from './http-client.options.js';
import type { HttpHeaders } from './http-handler.js';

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

export interface CallOptions extends RequestOptions {
  /** Without it, a JSON reply is parsed and any other is text. */
  response?: ResponseShape;
  /** Gives `undefined` for 404 instead of throwing. */
  optional?: boolean;
  /** Gives `{ status, headers, body }` instead of the body alone. */
  full?: boolean;
}

export interface FullReply<Body> {
  status: number;
  headers: HttpHeaders;
  body: Body;
}

export type StreamReply = FullReply<Readable>;

type BodyOf<O> = O extends { response: readonly [Type<infer Item>] }
  ? Item[]
  : O extends { response: Type<infer Instance> }
    ? Instance
    : O extends { response: 'text' }
      ? string
      : O extends { response: 'bytes' }
        ? Buffer
        : unknown;

/** What a call with the options `O` resolves with. */
export type Reply<O, Body = BodyOf<O>> =
  | (O extends { full: true } ? FullReply<Body> : Body)
  | (O extends { optional: infer Optional }
      ? Optional extends false
        ? never
        : undefined
      : never);

type ParamNames<Path> = Path extends `${string}{${infer Name}}${infer Rest}`
  ? Name | ParamNames<Rest>
  : never;

/** A generic argument takes any extra field, so those that `Known` lacks are ruled out by hand. */
type Exactly<O, Known> = O & Record<Exclude<keyof O, keyof Known>, never>;

/** The options of a call, which must be given, with `params`, when the path has parameters. */
export type OptionsFor<Path, O, Known> = [ParamNames<Path>] extends [never]
  ? [options?: Exactly<O, Known>]
  : [
      options: Exactly<O, Known> & {
        params: Record<ParamNames<Path>, ParamValue>;
      },
    ];
