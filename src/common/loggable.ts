import { types } from 'node:util';
import { fieldOf } from './errors.js';
import { isSecretName, REDACTED, strikeOut } from './secrets.js';

interface CopyRules {
  maxDepth: number;
  /** Otherwise a `Date` becomes text. */
  keepsDates: boolean;
}

/** A logged object may lead to a socket or a whole application, so the log stops early. */
const FOR_LOGS: CopyRules = { maxDepth: 6, keepsDates: false };
const FOR_DATA: CopyRules = { maxDepth: 100, keepsDates: true };
/** The fields that name the `value` beside them, as in `{ name: 'Authorization', value: '...' }`. */
const LABELS = ['name', 'key', 'Name', 'Key'];

/**
 * A copy of `value` that is fit for the log. Fields named like secrets are struck out, and so are
 * the secrets inside strings. Errors lose the requests, rows and credentials that libraries hang on
 * them. Objects are cut off six levels down.
 */
export function loggable(value: unknown, parents: object[] = []): unknown {
  return copy(value, [...parents], FOR_LOGS);
}

/** Strikes out what `loggable` does, but keeps dates and deep objects. It is for stored data, whose size is bounded. */
export function withoutSecrets(data: unknown): unknown {
  return copy(data, [], FOR_DATA);
}

function copy(value: unknown, parents: object[], rules: CopyRules): unknown {
  if (typeof value === 'string') return strikeOut(value);
  if (typeof value !== 'object' || value === null) return value;
  if (rules.keepsDates && types.isDate(value)) return value;
  if (parents.includes(value)) return '[Circular]';
  if (parents.length >= rules.maxDepth) return '[Too deep]';
  if (value instanceof URL) return value.origin + value.pathname;
  if (ArrayBuffer.isView(value)) return `[${value.byteLength} bytes]`;

  const isInList = Array.isArray(parents.at(-1));
  const path = [...parents, value];
  const copyInner = (inner: unknown): unknown => copy(inner, path, rules);
  if (Array.isArray(value)) {
    // One of a list of pairs, such as [['Authorization', '...']].
    if (isInList && value.length === 2 && isSecret(value[0], value[1]))
      return [copyInner(value[0]), REDACTED];
    return value.map(copyInner);
  }
  if (types.isSet(value)) return [...value].map(copyInner);
  if (
    !isError(value) &&
    'toJSON' in value &&
    typeof value.toJSON === 'function'
  )
    return copyInner(value.toJSON());

  const fields = fieldsOf(value);
  for (const name of Object.keys(fields)) {
    const field = fields[name];
    const isLabelled =
      (name === 'value' || name === 'Value') &&
      LABELS.some((label) => isSecret(fields[label], field));
    // A URL can be a field's name too.
    const shownName = name.includes('://') ? strikeOut(name) : name;
    if (shownName !== name) delete fields[name];
    fields[shownName] =
      isLabelled || isSecret(name, field) ? REDACTED : copyInner(field);
  }
  return fields;
}

/** `hasPassword: true`, `token: null` and `maxTokens: 100` give nothing away. */
function isSecret(name: unknown, value: unknown): boolean {
  if (typeof name !== 'string' || !isSecretName(name)) return false;
  if (typeof value === 'number') return !/tokens$/i.test(name);
  return value !== undefined && value !== null && typeof value !== 'boolean';
}

function fieldsOf(value: object): Record<string, unknown> {
  if (isError(value)) return essentialsOf(value);
  if (!types.isMap(value)) return { ...value };
  return Object.fromEntries(
    [...value].map(([key, entry], index) => [
      typeof key === 'string' || typeof key === 'number'
        ? strikeOut(`${key}`)
        : `[Key ${index}]`,
      entry,
    ]),
  );
}

/** `instanceof` misses errors from another context, and `isNativeError` misses `DOMException`. */
export function isError(value: unknown): value is Error {
  return types.isNativeError(value) || value instanceof Error;
}

function essentialsOf(error: Error): Record<string, unknown> {
  const { name: type, message, stack, cause } = error;
  const errors = fieldOf(error, 'errors');
  return {
    type,
    message,
    stack,
    code: fieldOf(error, 'code'),
    cause: isError(cause) ? cause : undefined,
    errors: Array.isArray(errors) && errors.every(isError) ? errors : undefined,
  };
}
