import { withoutSecrets } from '../common/index.js';

/** The fields of a BullMQ job in which a task keeps a value as JSON text. */
const JSON_FIELDS = new Set([
  'payload',
  'caller',
  'progress',
  'checkpoint',
  'returnValue',
]);
/** The field with the hash of a payload. With that hash, a reader could test guesses at a password. */
const PAYLOAD_HASH = 'given';

/**
 * A copy of one of Bull Board's replies, with the secrets struck out of every job in it. The JSON
 * texts are parsed first, so that the same fields are struck out as in the console.
 */
export function withoutJobSecrets<Body>(body: Body): Body {
  if (body === undefined) return body;
  const opened: unknown = JSON.parse(JSON.stringify(body), openField);
  return withoutSecrets(opened) as Body;
}

function openField(name: string, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  if (name === PAYLOAD_HASH) return undefined;
  if (!JSON_FIELDS.has(name)) return value;
  try {
    return JSON.parse(value);
  } catch {
    // A job that was added to BullMQ directly may hold any text here.
    return value;
  }
}
