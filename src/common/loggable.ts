import { types } from 'node:util';

const SECRET_NAME =
  /(authorization|cookie|password|secret|token|api[-_]?key)([-_]?(key|hash))?$/i;
const MAX_DEPTH = 6;

/**
 * A copy of `value` that is fit for the log: fields named like secrets are struck out, and errors
 * lose the requests, rows and credentials that libraries hang on them.
 */
export function loggable(value: unknown, parents: object[] = []): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (parents.includes(value)) return '[Circular]';
  if (parents.length >= MAX_DEPTH) return '[Too deep]';
  if (value instanceof URL) return value.origin + value.pathname;
  if (ArrayBuffer.isView(value)) return `[${value.byteLength} bytes]`;

  const path = [...parents, value];
  if (Array.isArray(value)) return value.map((item) => loggable(item, path));
  if (
    !isError(value) &&
    'toJSON' in value &&
    typeof value.toJSON === 'function'
  )
    return loggable(value.toJSON(), path);
  const fields: Record<string, unknown> = isError(value)
    ? essentialsOf(value)
    : { ...value };
  for (const name in fields) {
    fields[name] = SECRET_NAME.test(name)
      ? '[Redacted]'
      : loggable(fields[name], path);
  }
  return fields;
}

/** `instanceof` misses errors from another context, and `isNativeError` misses `DOMException`. */
export function isError(value: unknown): value is Error {
  return types.isNativeError(value) || value instanceof Error;
}

function essentialsOf(error: Error): Record<string, unknown> {
  const { name: type, message, stack, code, cause, errors } = Object(error);
  return {
    type,
    message,
    stack,
    code,
    cause: isError(cause) ? cause : undefined,
    errors: Array.isArray(errors) && errors.every(isError) ? errors : undefined,
  };
}
