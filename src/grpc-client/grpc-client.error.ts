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
 * Recognises the errors for a message that is too large or cannot be decoded. Their statuses
 * usually mean a temporary failure, but a retry would fail the same way. Only the text
 * distinguishes them, so these patterns match the wording of grpc-js, Go, Java, C++ and .NET.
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

  /**
   * Always a 5xx with a fixed text: the failure is not the fault of this application's caller, who
   * must not see the upstream's text.
   */
  toHttpException(): HttpException {
    if (this.code === 'DEADLINE_EXCEEDED') {
      return new GatewayTimeoutException('An upstream service took too long.');
    }
    return UNAVAILABLE.includes(this.code)
      ? new ServiceUnavailableException('An upstream service is unavailable.')
      : new BadGatewayException('An upstream service failed.');
  }
}
