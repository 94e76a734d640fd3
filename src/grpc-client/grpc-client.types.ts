import type {
  ClientReadableStream,
  ClientUnaryCall,
  requestCallback,
} from '@grpc/grpc-js';
import type { Writable } from 'node:stream';

// These read the client interface that proto-loader-gen-types writes, by each method's last overload.

type Returned<F> = F extends (...args: never) => infer Call ? Call : undefined;

/** The methods of `Service` that take one message and return `Call`. */
type Methods<Service, Call> = string &
  {
    [M in keyof Service]: Returned<Service[M]> extends Writable
      ? never
      : Returned<Service[M]> extends Call
        ? M
        : never;
  }[keyof Service];

export type StreamMethod<Service> = Methods<
  Service,
  ClientReadableStream<unknown>
>;

export type UnaryMethod<Service> = Exclude<
  Methods<Service, ClientUnaryCall>,
  StreamMethod<Service>
>;

export type RequestOf<F> = F extends (
  request: infer Request,
  ...rest: never
) => unknown
  ? Request
  : never;

export type ReplyOf<F> =
  Returned<F> extends ClientReadableStream<infer Reply>
    ? Reply
    : F extends (request: never, done: requestCallback<infer Reply>) => unknown
      ? Reply
      : never;
