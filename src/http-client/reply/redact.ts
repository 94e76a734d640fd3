import type { HttpRequest } from '../http-handler.js';

/** Shorter values are page numbers and the like, and striking them would leave nothing readable. */
const MIN_SECRET_LENGTH = 6;
const PLAIN_HEADER = /^(accept|content-|user-agent$|x-request-id$|trace)/;

/**
 * Strikes from `text` every value of the request that could be a secret: headers, parameters and
 * path segments that the route does not spell out. Upstreams often echo these in their errors.
 */
export function redact(text: string, request: HttpRequest): string {
  const forms = [request, ...request.call.sent]
    .flatMap(valuesOf)
    .filter((value) => value.length >= MIN_SECRET_LENGTH)
    .flatMap((value) => {
      const inJson = JSON.stringify(value).slice(1, -1);
      return [
        value,
        inJson,
        inJson.replaceAll('/', '\\/'),
        encodeURIComponent(value.toWellFormed()),
        new URLSearchParams({ '': value }).toString().slice(1),
      ];
    })
    .sort((a, b) => b.length - a.length);
  return [...new Set(forms)].reduce(
    (rest, form) => rest.replaceAll(form, '[redacted]'),
    text,
  );
}

function valuesOf({ call, url, headers }: HttpRequest): string[] {
  const spelledOut = call.route.split('/');
  const segments = url.pathname
    .split('/')
    .filter((segment) => !spelledOut.includes(segment));
  const headerValues = Object.entries(headers).flatMap(([name, value]) =>
    PLAIN_HEADER.test(name) ? [] : String(value),
  );
  const inBasic = headerValues.flatMap((value) =>
    value.startsWith('Basic ')
      ? Buffer.from(value.slice(6), 'base64').toString().split(':')
      : [],
  );
  return [
    ...headerValues.flatMap((value) => [value, ...value.split(/[\s;,=]+/)]),
    ...Object.values(call.params ?? {}).map(String),
    ...url.searchParams.values(),
    ...[...segments, ...inBasic, ...url.search.split(/[?&][^=&]*=?/)].flatMap(
      (value) => [value, percentDecoded(value)],
    ),
  ];
}

function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
