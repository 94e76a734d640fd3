import { describeFaults, validateAs, type Fault } from '../../common/index.js';
import type { ResponseShape } from '../call.types.js';
import { HttpInvalidReplyError } from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { redact } from './redact.js';
import { detailsOf } from './reply-error.js';
import { decodeText } from './text.js';

const JSON_TYPE = /^[^;]*[/+-]json\b/i;

export function invalidReply(
  request: HttpRequest,
  response: HttpResponse,
  why: string,
): HttpInvalidReplyError {
  const what = `gave an invalid reply: ${redact(why, request)}`;
  return new HttpInvalidReplyError(
    request.call,
    what,
    detailsOf(request, response),
  );
}

/** The body of a successful reply as bytes, text or parsed JSON, whichever `shape` needs. */
export function parseBody(
  request: HttpRequest,
  response: HttpResponse,
  shape?: ResponseShape,
): unknown {
  const { body, headers } = response;
  if (shape === 'bytes' || !Buffer.isBuffer(body)) return body;
  const contentType = headers['content-type'];
  const text = decodeText(body, contentType);
  if (text === undefined)
    throw invalidReply(
      request,
      response,
      `the charset of "${contentType}" is not known`,
    );
  if (shape === 'text') return text;
  if (text === '') return undefined;
  if (!shape && !JSON_TYPE.test(contentType ?? '')) return text;
  try {
    return JSON.parse(text);
  } catch {
    throw invalidReply(
      request,
      response,
      `it is not JSON (its content type is ${contentType ?? 'not given'})`,
    );
  }
}

/** Parsed JSON as instances of the class in `shape`. Fields that the class lacks are accepted. */
export function checkShape(
  request: HttpRequest,
  response: HttpResponse,
  data: unknown,
  shape?: ResponseShape,
): unknown {
  if (shape === undefined || typeof shape === 'string') return data;
  const refuse = (faults: Fault[]): never => {
    throw invalidReply(request, response, describeFaults(faults));
  };
  if (typeof shape === 'function') {
    const { value, faults } = validateAs(shape, data, 'keep');
    return faults.length > 0 ? refuse(faults) : value;
  }
  if (!Array.isArray(data))
    throw invalidReply(
      request,
      response,
      `expected an array of ${shape[0].name}`,
    );
  return data.map((item, index) => {
    const { value, faults } = validateAs(shape[0], item, 'keep');
    if (faults.length === 0) return value;
    return refuse(
      faults.map(({ field, message }) => ({
        field,
        message: `item ${index}: ${message}`,
      })),
    );
  });
}
