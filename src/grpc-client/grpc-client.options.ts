import type { ChannelOptions, Interceptor } from '@grpc/grpc-js';
import { MAX_TIMER_MS } from '../common/index.js';
import type { GrpcCode } from './grpc-client.error.js';

/** Values are printable ASCII, or Buffers under keys that end in `-bin`. */
export type GrpcMetadata = Readonly<Record<string, string | Buffer>>;

export interface GrpcClientOptions {
  /** `host:port`, or another gRPC target such as `unix:/run/orders.sock`. */
  address: string;
  /** The path of the .proto file. */
  proto: string;
  /** Where to look for the .proto file's imports. By default, in that file's folder. */
  includeDirs?: string[];
  /** The service with its package, such as `shop.Orders`. */
  service: string;
  /** On by default, trusting Node's authorities. `false` is plaintext. Certificates are PEM. */
  tls?:
    | boolean
    | {
        ca?: string | Buffer;
        cert?: string | Buffer;
        key?: string | Buffer;
        /** The name that the server's certificate must have, if not the address's host. */
        serverName?: string;
      };
  /** The deadline of a call, retries included. 30 seconds by default. */
  timeoutMs?: number;
  /** The deadline of a whole stream. 10 minutes by default. */
  streamTimeoutMs?: number;
  /** The limit of one message, sent or received. 4 MiB by default. */
  maxMessageBytes?: number;
  /** Sent with every call. A function is asked once per call, within the deadline. */
  metadata?: GrpcMetadata | (() => GrpcMetadata | Promise<GrpcMetadata>);
  /** gRPC's own retry policy, for the methods that are safe to repeat. */
  retry?:
    | false
    | {
        /** By default, those with an `idempotency_level` in the .proto file. */
        methods?: string[];
        /** From 2 to 5, including the first attempt. 4 by default. */
        attempts?: number;
        /** The first wait, which then doubles. 200 ms by default. */
        delayMs?: number;
        /** 5 seconds by default. */
        maxDelayMs?: number;
        /** Only `UNAVAILABLE` by default. */
        codes?: GrpcCode[];
      };
  /** grpc-js interceptors, outermost first. They run once per call, around its retries. */
  interceptors?: Interceptor[];
  /** Any other grpc-js setting. These win over the options above. */
  channelOptions?: ChannelOptions;
}

export interface GrpcCallOptions {
  /** Cancels the call, as the end of the surrounding request or task also does. */
  signal?: AbortSignal;
  /** Replaces the client's deadline. */
  timeoutMs?: number;
  /** Added to the client's metadata. */
  metadata?: GrpcMetadata;
}

/**
 * Returns `value` if it is a whole number in the range, and throws otherwise. The default range is
 * that of `setTimeout`.
 */
export function inRange(
  name: string,
  value: number,
  min = 1,
  max = MAX_TIMER_MS,
): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new RangeError(`${name} must be a whole number from ${min} to ${max}`);
}
