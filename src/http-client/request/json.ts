import { types } from 'node:util';

/** `JSON.stringify`, which refuses by name what that would turn into `null` or `{}`. */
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
  const tag = String(Object(value)[Symbol.toStringTag]);
  return /^(Map|Set|Blob|File|FormData|URLSearchParams|ArrayBuffer|Promise)$/.test(
    tag,
  )
    ? `a ${tag}`
    : undefined;
}
