import type { HttpException } from '@nestjs/common';
import { STATUS_CODES } from 'node:http';

/**
 * The fields that an exception adds to its problem+json response: those of the exception's body, and a
 * `detail` that joins the body's `message` if that is a list. Fields that would repeat the response's
 * detail or title, or contradict its status, are left out.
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
  // If the body is a caught `Error`, send none of its fields. They may hold secrets, such as the
  // headers of an outgoing request.
  return typeof body === 'object' && !(body instanceof Error)
    ? { ...body }
    : {};
}
