import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import { fieldOf } from '../../common/index.js';
import type { RequestOptions } from '../call.types.js';
import {
  hasFields,
  isGiven,
  isNesting,
  leavesOf,
  pairsOf,
  styleOf,
  textOf,
} from './fields.js';
import { toJson } from './json.js';

export const URLENCODED = 'application/x-www-form-urlencoded';
export const MULTIPART = 'multipart/form-data';

type FormType = typeof URLENCODED | typeof MULTIPART;
type Entries = Iterable<[string, unknown]>;

/**
 * A multipart field that holds JSON. Spring and other servers need its content type, and `FormData`
 * keeps a content type only for files, so this is a `File`.
 */
class JsonPart extends File {
  constructor(value: object) {
    super([toJson(value)], '', { type: 'application/json' });
  }
}

/** The kind of form that a `Content-Type` names, if any. */
export function formTypeIn(contentType = ''): FormType | undefined {
  const type = contentType.split(';', 1)[0].trim().toLowerCase();
  return type === URLENCODED || type === MULTIPART ? type : undefined;
}

/**
 * The kind of form that a `URLSearchParams` or `FormData` body is. It checks `Symbol.toStringTag`,
 * so those classes work from any package.
 */
export function formTypeOf(body: unknown): FormType | undefined {
  const tag = fieldOf(body, Symbol.toStringTag);
  if (tag === 'URLSearchParams') return URLENCODED;
  return tag === 'FormData' ? MULTIPART : undefined;
}

export function isBlob(value: unknown): value is Blob {
  const tag = fieldOf(value, Symbol.toStringTag);
  return tag === 'Blob' || tag === 'File';
}

export function toUrlencoded(
  body: unknown,
  styles: RequestOptions['styles'],
): string {
  if (formTypeOf(body) === URLENCODED) return String(body);
  const pairs = hasFields(body)
    ? pairsOf(body, styles, '+')
    : entriesOf(body).flatMap(([name, value]) =>
        pairsOf({ [name]: value }, styles, '+'),
      );
  return pairs.join('&');
}

/** Unless a style nests them, an array repeats the name and an object is a part in JSON, as in OpenAPI. */
export function toFormData(
  body: unknown,
  styles?: RequestOptions['styles'],
): FormData {
  if (body instanceof FormData) return body;
  const form = new FormData();
  const entries = entriesOf(body).flatMap(
    ([name, value]): [string, unknown][] => {
      const style = styleOf(name, styles);
      return isNesting(style) ? leavesOf(name, value, style) : [[name, value]];
    },
  );
  for (const [name, values] of entries) {
    for (const value of [values].flat().filter(isGiven)) {
      if (isBlob(value)) form.append(name, value);
      else if (types.isUint8Array(value)) form.append(name, new Blob([value]));
      else if (Symbol.asyncIterator in Object(value))
        throw new Error(
          `the field ${name} is a stream. Give a Blob, as from fs.openAsBlob`,
        );
      else if (hasFields(value)) form.append(name, new JsonPart(value));
      else form.append(name, textOf(value, `the field ${name}`));
    }
  }
  return form;
}

function entriesOf(body: unknown): [string, unknown][] {
  if (hasFields(body)) return Object.entries(body);
  if (formTypeOf(body) || types.isMap(body)) return [...(body as Entries)];
  throw new Error('the body of a form must be an object of fields');
}

/**
 * Encodes a multipart form (RFC 7578). `Response` can do that too, but does not give the length.
 * Files are streamed and never read whole, and `content` can be read more than once.
 */
export function encodeMultipart(form: FormData): {
  contentType: string;
  length: number;
  content: AsyncIterable<Uint8Array>;
} {
  const boundary = randomUUID();
  const parts = [...form].flatMap(([name, value]) => {
    const head = `--${boundary}\r\nContent-Disposition: form-data; name=${quoted(name)}`;
    if (typeof value === 'string')
      return Buffer.from(
        `${head}\r\n\r\n${value.replace(/\r\n?|\n/g, '\r\n')}\r\n`,
      );
    const type = value.type || 'application/octet-stream';
    const filename =
      value instanceof JsonPart ? '' : `; filename=${quoted(value.name)}`;
    return [
      Buffer.from(`${head}${filename}\r\nContent-Type: ${type}\r\n\r\n`),
      value,
      Buffer.from('\r\n'),
    ];
  });
  parts.push(Buffer.from(`--${boundary}--\r\n`));
  return {
    contentType: `${MULTIPART}; boundary=${boundary}`,
    length: parts.reduce(
      (sum, part) => sum + (Buffer.isBuffer(part) ? part.length : part.size),
      0,
    ),
    content: {
      async *[Symbol.asyncIterator]() {
        for (const part of parts)
          yield* Buffer.isBuffer(part) ? [part] : part.stream();
      },
    },
  };
}

function quoted(name: string): string {
  return `"${name.replace(/["\r\n]/g, encodeURIComponent)}"`;
}
