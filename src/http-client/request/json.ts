import { types } from 'node:util';

/**
 * Like `JSON.stringify`, but throws, naming the field, for a value that would silently become
 * `null` or `{}`.
 */
export function toJson(value: unknown): string {
  const json: string | undefined = JSON.stringify(value, refuseLoss);
  if (json === undefined) throw new Error('the body has no JSON form');
  return json;
}

function refuseLoss(
  this: Record<string, unknown>,
  key: string,
  value: unknown,
): unknown {
  const lost = value === null ? invalidDate(this[key]) : kindWithoutJson(value);
  if (!lost) return value;
  throw new Error(
    `${key ? `the field ${key}` : 'the body'} is ${lost}, which JSON cannot hold`,
  );
}

function invalidDate(value: unknown): string | undefined {
  return types.isDate(value) ? 'an invalid Date' : undefined;
}

function kindWithoutJson(value: unknown): string | undefined {
  if (typeof value === 'number')
    return Number.isFinite(value) ? undefined : String(value);
  if (typeof value === 'bigint') return 'a BigInt';
  if (typeof value !== 'object' || Array.isArray(value)) return undefined;
  if (Symbol.asyncIterator in Object(value)) return 'a stream';
  const tag = Object.prototype.toString.call(value).slice(8, -1);
  if (tag === 'Object' || types.isBoxedPrimitive(value)) return undefined;
  // A `Map`, an `Error` or an iterator has no enumerable fields, so it would become `{}`.
  const isOpaque =
    /^(Blob|File|FormData)$/.test(tag) ||
    Object.keys(Object(value)).length === 0;
  return isOpaque ? `${/^[AEIO]/.test(tag) ? 'an' : 'a'} ${tag}` : undefined;
}
