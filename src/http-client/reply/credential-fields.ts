import type { HttpRequest } from '../http-handler.js';

/** The names under which OAuth 2 and most other APIs pass credentials in a body. */
const NAME =
  '(?:(?:refresh|access|id|subject|actor)[_-]?token|client[_-]?(?:secret|assertion)|assertion|code[_-]?verifier|password)';
const IS_NAME = new RegExp(`^${NAME}$`, 'i');
/** The closing quote is not required, since a reply may have been cut inside the value. */
const IN_JSON = new RegExp(
  `"${NAME}"\\s*:\\s*"((?:[^"\\\\]|\\\\.){1,8192})`,
  'gi',
);
const IN_FORM = new RegExp(`(?:^|&)${NAME}=([^&\\s]+)`, 'gi');
const MAX_SEARCHED = 256 * 1024;
const MAX_FOUND = 100;

/** The values of the fields that are named like credentials, in a request's body. */
export function credentialsSent({ body }: HttpRequest): string[] {
  if (body instanceof FormData)
    return [...body].flatMap(([name, value]) =>
      IS_NAME.test(name) && typeof value === 'string' ? value : [],
    );
  if (body instanceof Uint8Array)
    return credentialsIn(
      Buffer.from(body.subarray(0, MAX_SEARCHED)).toString(),
    );
  return typeof body === 'string' ? credentialsIn(body) : [];
}

/**
 * The values of the fields that are named like credentials, in a reply. In a reply such a field may
 * instead say what is wrong with the request, as in `"password": "too_short"` or
 * `"refresh_token": "is missing"`. That must stay readable, so `password` fields and values with
 * spaces are left out.
 */
export function credentialsReceived(text: string): string[] {
  return credentialsIn(text.replace(/"password"/gi, '""')).filter(
    (value) => !/\s/.test(value),
  );
}

/**
 * Finds credential fields in JSON or a URL-encoded form. Returns each value both as written and
 * decoded.
 */
function credentialsIn(text: string): string[] {
  const searched = text.slice(0, MAX_SEARCHED);
  const valuesOf = (pattern: RegExp): string[] =>
    [...searched.matchAll(pattern)].slice(0, MAX_FOUND).map(([, raw]) => raw);
  return [
    ...valuesOf(IN_JSON).flatMap((raw) => [raw, unescaped(raw)]),
    ...valuesOf(IN_FORM).flatMap((raw) => [
      raw,
      ...new URLSearchParams(`value=${raw}`).values(),
    ]),
  ];
}

function unescaped(json: string): string {
  try {
    return JSON.parse(`"${json}"`);
  } catch {
    return json;
  }
}
