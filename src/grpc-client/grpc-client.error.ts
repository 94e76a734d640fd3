import type { status } from '@grpc/grpc-js';
import {
  BadGatewayException,
  GatewayTimeoutException,
  ServiceUnavailableException,
  type HttpException,
} from '@nestjs/common';
import type { ErrorHints } from '../common/index.js';

/** The name of a gRPC status, such as `NOT_FOUND`. */
export type GrpcCode = Exclude<keyof typeof status, 'OK'>;

const UNAVAILABLE: GrpcCode[] = [
  'UNAVAILABLE',
  'RESOURCE_EXHAUSTED',
  'CANCELLED',
];
const TRANSIENT: GrpcCode[] = [
  ...UNAVAILABLE,
  'DEADLINE_EXCEEDED',
  'ABORTED',
  'INTERNAL',
  'UNKNOWN',
];

/**
 * A message that is too large or cannot be decoded comes with a status that usually passes, but it
 * would fail the same way again. Only the text tells: that of grpc-js, Go, Java, C++ or .NET.
 */
const LASTING: Partial<Record<GrpcCode, RegExp>> = {
  RESOURCE_EXHAUSTED:
    /message.{0,40}(larger than|exceeds (the )?maximum|too large)|decompresses to a size larger/i,
  INTERNAL: /^Response message parsing error|^Error deserializing request/,
};

/** A call that ended with any status but `OK`. It holds no metadata, so it is safe to log. */
export class GrpcClientError extends Error implements ErrorHints {
  override readonly name = 'GrpcClientError';
  readonly retryable: boolean;

  constructor(
    readonly client: string,
    readonly method: string,
    readonly code: GrpcCode,
    /** The status's text, cut to 500 characters. */
    readonly details: string,
    /** The server's `grpc-retry-pushback-ms`. */
    readonly retryAfterMs?: number,
  ) {
    super(`${client} ${method} failed with ${code}: ${details}`);
    this.retryable = TRANSIENT.includes(code) && !LASTING[code]?.test(details);
  }

  /** The upstream's refusal is not our caller's fault, and its text is not for them. */
  toHttpException(): HttpException {
    if (this.code === 'DEADLINE_EXCEEDED') {
      return new GatewayTimeoutException('An upstream service took too long.');
    }
    return UNAVAILABLE.includes(this.code)
      ? new ServiceUnavailableException('An upstream service is unavailable.')
      : new BadGatewayException('An upstream service failed.');
  }
}
