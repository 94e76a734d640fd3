import { messageOf } from '../../common/index.js';
import {
  HttpInvalidReplyError,
  HttpInvalidRequestError,
  HttpNetworkError,
  HttpTimeoutError,
  isLastingStatus,
  type HttpClientError,
} from '../http-client.errors.js';
import type { HttpRequest } from '../http-handler.js';
import { redact } from '../reply/redact.js';
import { TunnelRefusedError } from './tunnels.js';

/**
 * The codes of TLS failures that last until somebody changes a setting: a certificate of an unknown
 * authority or for another name, a server that wants one from the client, or one that has no TLS.
 * An expired certificate is not among them, since its owner will renew it.
 */
const LASTING_TLS_FAILURE =
  /SELF_SIGNED_CERT|^UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF)|^CERT_(UNTRUSTED|REJECTED|REVOKED)$|^INVALID_(CA|PURPOSE)$|^ERR_TLS_CERT_ALTNAME|^UND_ERR_PRX_TLS$|^ERR_SSL_.*(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL|CERTIFICATE_REQUIRED|UNKNOWN_CA|BAD_CERTIFICATE)$/;

export interface ReplyLimits {
  maxReplyBytes: number;
  maxReplyHeaderBytes: number;
}

/**
 * Converts an error of undici or the network to the client's error. The original may hold secrets,
 * so it is not kept as `cause`.
 */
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
      return new HttpNetworkError(call, `failed: ${cause}`, {
        retryable: mayPass(error),
      });
  }
}

function mayPass(error: Error & { code?: string }): boolean {
  if (!(error instanceof TunnelRefusedError))
    return !LASTING_TLS_FAILURE.test(error.code ?? '');
  const { status } = error;
  return (
    status === 408 ||
    status === 429 ||
    (status >= 500 && !isLastingStatus(status))
  );
}
