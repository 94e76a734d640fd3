import type { HeaderValue } from '../call.types.js';
import type { HttpHeaders } from '../message.types.js';
import { isGiven, textOf } from './fields.js';

const NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

export function lowerCased(
  headers: Record<string, HeaderValue> = {},
): HttpHeaders {
  const result: HttpHeaders = {};
  for (const [name, value] of Object.entries(headers)) {
    if (!isGiven(value)) continue;
    result[name.toLowerCase()] =
      typeof value === 'string'
        ? value
        : [value]
            .flat()
            .map((part) => textOf(part, `the header ${name}`))
            .join(',');
  }
  return result;
}

/** Names the first header that HTTP cannot carry, such as one with a line break, but not its value. */
export function headerFault(headers: HttpHeaders): string | undefined {
  for (const name in headers) {
    if (!NAME.test(name)) return 'a header name is not valid';
    if (!VALUE.test(headers[name]))
      return `the header ${name} holds a character that is not allowed`;
  }
  return undefined;
}
