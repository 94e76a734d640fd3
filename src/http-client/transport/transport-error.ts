import { messageOf } from '../../common/index.js';
import {
  HttpInvalidReplyError,
  HttpInvalidRequestError,
  HttpNetworkError,
  HttpTimeoutError,
  type HttpClientError,
} from '../http-client.errors.js';
import type { HttpRequest } from '../http-handler.js';
import { redact } from '../reply/redact.js';

export interface ReplyLimits {
  maxReplyBytes: number;
  maxReplyHeaderBytes: number;
}

/** The client's error for one of undici or the network. It does not keep that, which may hold secrets. */
export function transportError(
  error: Error & { code?: string },
  request: HttpRequest,
  { maxReplyHeaderBytes }: ReplyLimits,
): HttpClientError {
  const { call } = request;
  const cause = redact(messageOf(error), request);
  switch (error.code) {
    case 'UND_ERR_CONNECT_TIMEOUT':
    case 'UND_ERR_BODY_TIMEOUT':
      return new HttpTimeoutError(call, `timed out: ${cause}`);
    case 'UND_ERR_INVALID_ARG':
    case 'UND_ERR_NOT_SUPPORTED':
    case 'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH':
      return new HttpInvalidRequestError(call, `was not sent: ${cause}`);
    case 'UND_ERR_HEADERS_OVERFLOW':
      return new HttpInvalidReplyError(
        call,
        `gave an invalid reply: its headers are over the size limit of ${maxReplyHeaderBytes} bytes (maxReplyHeaderBytes)`,
      );
    default:
      return new HttpNetworkError(call, `failed: ${cause}`);
  }
}
