// How a secret is recognised: by its name or its place, never by what it looks like.

/** What stands in the place of a secret. */
export const REDACTED = '[Redacted]';

/** How the name of a secret ends. `dbPassword` and `client_secret` match, `tokenCount` does not. */
const SECRET_WORDS = [
  'authorization',
  'bearer',
  'cookies?',
  'credentials?',
  'jwt',
  'pass(?:word|wd|phrase|code)s?',
  'pwd',
  'secrets?',
  'tokens?',
  '(?:access|account|api|app|auth|encryption|functions|licen[cs]e|master|private|session|shared|signing|ssh|subscription)[-_ ]?keys?',
  // Headers such as Stripe-Signature and X-Hub-Signature-256.
  '-signature(?:-\\d{1,3})?',
  // These are also the ends of harmless words, such as "bypass".
  '(?<![a-z])(?:auth|cv[cv]|pass|t?otp)',
];
/** What may follow a secret's word, as in `secretKey` and `password_confirmation`. */
const SUFFIX =
  '(?:[-_]?(?:base64|confirm|confirmation|hash|header|key|pem|string|value|\\d))?';
const NAME = `(?:${SECRET_WORDS.join('|')})${SUFFIX}`;
const SECRET_NAME = new RegExp(`${NAME}$`, 'i');

/** Names that mean a secret in a URL's query, but are harmless as the name of a field. */
const QUERY_NAME =
  '(?:appid|assertion|client_assertion|code|code_verifier|hmac|key|oauth_signature|samlresponse|sessionid|sig|signature|ticket)';
const UNQUOTED_VALUE = String.raw`[^\s&"'<>\\]+`;
/** The quotes are escaped where the text is itself inside JSON. A value that was cut off ends with the text. */
const QUOTED_VALUE = String.raw`(?<quote>\\*["'])(?![,}\]]).*?(?:(?<!\\)\k<quote>|$)`;
/** `max_tokens=100` and `"inputTokens": 12` are counts. */
const NOT_A_COUNT = String.raw`(?!tokens\\*"?\s*[:=]\s*\d+\b)`;

/**
 * Each pattern finds a secret and the text `before` it. Users' text reaches these patterns, so each
 * must take linear time: it starts at a fixed word, and no two of its failing scans overlap.
 */
const SECRETS_IN_TEXT = [
  // postgres://app:secret@db. The second choice is for a password with an unescaped "/", "?" or "#".
  String.raw`(?<before>:\/\/[^\s"/?#:[]*:)(?:[^\s"/?#]+|(?!\d*[/?#])(?:(?!:\/\/)[^\s"@]){1,256})(?=@)`,
  // ?sig=secret, also as HTML and JSON escape the "&".
  String.raw`(?<before>(?:[?&#]|&amp;|\\u0026)${QUERY_NAME}=)${UNQUOTED_VALUE}`,
  // access_token=secret and user[password]=secret, in a query, a form or a connection string.
  String.raw`(?<before>${NOT_A_COUNT}${NAME}(?:\]|%5D)?(?:=| = ))(?:${QUOTED_VALUE}|${UNQUOTED_VALUE})`,
  // "password": "secret" in JSON, and password: 'secret' as Node prints an object.
  String.raw`(?<before>${NAME}(?<!unexpected token)(?:\\*["'])?\s*:\s*)${QUOTED_VALUE}`,
  // "tokens": ["secret"] and "otp": 123456 in JSON.
  String.raw`(?<before>${NOT_A_COUNT}${NAME}(?<quote>\\*")\s*:\s*)(?:\d+|\[[^\]]*\]?|\{[^}]*\}?)`,
  // Authorization: Basic secret. Without the header's name, the length tells a token from a word.
  String.raw`(?<before>authorization: ?(?:basic|bearer|token) |\bbearer (?=[\w.~+/-]{20}))[\w.~+/=-]+`,
  // X-Api-Key: secret as a line of its own, in a dump of headers or in YAML.
  String.raw`(?<before>\n[ \t]{0,20}[\w-]{0,40}?${NOT_A_COUNT}${NAME}: (?:basic |bearer |token )?)(?:\[Redacted|[^\s"'[{])[^\r\n]*`,
].map((source) => new RegExp(source, 'gis'));
/** A group that the pattern lacks, such as `quote`, is replaced with nothing. */
const REPLACEMENT = `$<before>$<quote>${REDACTED}$<quote>`;
const MAY_HOLD_SECRET = new RegExp(String.raw`:\/\/|=|${NAME}`, 'i');

/** Whether a field or a header of this name holds a secret. */
export function isSecretName(name: string): boolean {
  return SECRET_NAME.test(name);
}

/**
 * Replaces the secrets in any text with `[Redacted]`: a URL's password, and the values of query
 * parameters, form fields and JSON fields that are named like secrets. It takes linear time. The
 * result is for reading, and JSON may no longer parse afterwards.
 */
export function strikeOut(text: string): string {
  if (!MAY_HOLD_SECRET.test(text)) return text;
  return SECRETS_IN_TEXT.reduce(
    (struck, pattern) => struck.replace(pattern, REPLACEMENT),
    text,
  );
}
