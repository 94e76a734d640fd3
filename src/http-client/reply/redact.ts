import type { HttpRequest } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { credentialsReceived, credentialsSent } from './credential-fields.js';

/**
 * Shorter values are page numbers and the like, and redacting them would leave nothing readable.
 */
const MIN_SECRET_LENGTH = 6;
const MAX_DEPTH = 32;
const STRUCK = '[redacted]';
const PLAIN_HEADER = /^(accept|content-|user-agent$|x-request-id$|trace)/;
const SECRET_HEADER =
  /cookie|secret|password|signature|credential|session|(auth|authorization|authentication(-info)?|token|key|jwt)$/;
const URL_HEADER = /^(location|content-location|link|refresh)$/;
/** A parameter's value that is a plain word, such as `status` in `?sort=status`. */
const WORD = /^[a-z][a-z_.-]{0,30}$/i;
const PROBLEM_MEMBERS = new Set([
  'type',
  'title',
  'status',
  'detail',
  'instance',
]);

/**
 * Replaces in `text` every value of the request that could be a secret: headers, parameters, path
 * segments that the route does not spell out, and fields of the body that are named like
 * credentials. Upstreams often repeat these in their errors.
 */
export function redact(text: string, request: HttpRequest): string {
  return new Redactor(request).text(text);
}

/** Redacts the secrets of one request from the text, the JSON and the headers of its reply. */
export class Redactor {
  private readonly secrets: string[];
  /**
   * The secrets that are redacted even from JSON keys and error codes. Parameters that are plain
   * words are not among them.
   */
  private readonly credentials: string[];

  /** @param reply The reply's text, which may hold new credentials, such as a rotated refresh token. */
  constructor(request: HttpRequest, reply = '') {
    const requests = [request, ...request.call.sent];
    const inHeaders = requests.flatMap(headerValuesOf);
    const inBodies = [
      ...requests.flatMap(credentialsSent),
      ...credentialsReceived(reply),
    ];
    const inUrl = requests.flatMap(parametersOf);
    this.secrets = formsOf([...inHeaders, ...inBodies, ...inUrl]);
    this.credentials = formsOf([
      ...inHeaders,
      ...inBodies,
      ...inUrl.filter((value) => !WORD.test(value)),
    ]);
  }

  text(text: string): string {
    return strike(text, this.secrets);
  }

  /**
   * Redacts parsed JSON and keeps its structure. Programs depend on keys and on the values of
   * `type` and `code`, so only `credentials` are redacted there.
   */
  json(value: unknown, key = '', depth = 0): unknown {
    if (typeof value === 'string')
      return strike(
        value,
        key === 'type' || key === 'code' ? this.credentials : this.secrets,
      );
    if (typeof value === 'number')
      return this.secrets.includes(String(value)) ? STRUCK : value;
    if (typeof value !== 'object' || value === null) return value;
    if (depth === MAX_DEPTH) return '[too deep]';
    if (Array.isArray(value))
      return value.map((item) => this.json(item, key, depth + 1));
    return Object.fromEntries(
      Object.entries(value).map(([name, field]) => [
        PROBLEM_MEMBERS.has(name) ? name : strike(name, this.credentials),
        this.json(field, name, depth + 1),
      ]),
    );
  }

  /**
   * Drops headers that are named like credentials, and the query, fragment and user of any URL.
   * Redacts the rest.
   */
  headers(headers: HttpHeaders): HttpHeaders {
    return Object.fromEntries(
      Object.entries(headers)
        .filter(([name]) => !SECRET_HEADER.test(name))
        .map(([name, value]) => {
          const text = URL_HEADER.test(name)
            ? value.replace(/[?#][^>]*|(?<=\/\/)[^/>]*@/g, '')
            : String(value);
          return [
            name,
            strike(
              text,
              PLAIN_HEADER.test(name) ? this.credentials : this.secrets,
            ),
          ];
        }),
    );
  }
}

function strike(text: string, secrets: string[]): string {
  return secrets.reduce(
    (rest, secret) => rest.replaceAll(secret, STRUCK),
    text,
  );
}

/** The ways in which each value may be echoed, longest first. */
function formsOf(values: string[]): string[] {
  const forms = [...new Set(values)]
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
    });
  return [...new Set(forms)].sort((a, b) => b.length - a.length);
}

function headerValuesOf({ call, headers }: HttpRequest): string[] {
  const values = Object.entries(headers).flatMap(([name, value]) =>
    PLAIN_HEADER.test(name) ? [] : String(value),
  );
  const inBasic = values.flatMap((value) =>
    value.startsWith('Basic ')
      ? Buffer.from(value.slice(6), 'base64').toString().split(':')
      : [],
  );
  return [
    ...values.flatMap((value) => [value, ...value.split(/[\s;,=]+/)]),
    ...inBasic.flatMap(withDecoded),
    ...(call.secrets ?? []),
  ];
}

function parametersOf({ call, url }: HttpRequest): string[] {
  const spelledOut = call.route.split('/');
  const segments = url.pathname
    .split('/')
    .filter((segment) => !spelledOut.includes(segment));
  const values = url.search.split(/[?&][^=&]*=?/);
  return [
    ...Object.values(call.params ?? {})
      .flat()
      .map(String),
    ...url.searchParams.values(),
    ...[
      ...segments,
      ...values,
      ...values.flatMap((value) => value.split(/,|%7C/)),
    ].flatMap(withDecoded),
  ];
}

function withDecoded(text: string): string[] {
  try {
    return [text, decodeURIComponent(text)];
  } catch {
    return [text];
  }
}
