import type { HttpException } from '@nestjs/common';
import { STATUS_CODES } from 'node:http';

/**
 * What an exception's body adds to its problem: its own fields, and a `detail` made of its list of
 * messages. What would repeat the detail, or contradict the status, is left out.
 */
export function membersOf(exception: HttpException): Record<string, unknown> {
  const {
    statusCode: _code,
    status: _status,
    message,
    error,
    ...members
  } = bodyOf(exception);
  const title = STATUS_CODES[exception.getStatus()]?.toLowerCase();
  const isList =
    Array.isArray(message) && message.every((item) => typeof item === 'string');
  return {
    ...(isList && message.length > 0 && { detail: message.join('; ') }),
    message: typeof message === 'string' ? undefined : message,
    error: String(error).toLowerCase() === title ? undefined : error,
    errorCode: exception.errorCode,
    ...members,
  };
}

function bodyOf(exception: HttpException): Record<string, unknown> {
  const body = exception.getResponse();
  if (Array.isArray(body)) return { message: body };
  // The fields of a caught error, such as a client's request with its headers, were not meant to go out.
  return typeof body === 'object' && !(body instanceof Error)
    ? { ...body }
    : {};
}
