import { types } from 'node:util';
import protobuf, { type Field } from 'protobufjs';

const INTEGER_TYPE = /^(int|uint|sint|fixed|sfixed)(32|64)$/;

/** Returns a value that fits its field, in a form that protobufjs takes. The errors leave the value out. */
export function checkScalar(
  { type, resolvedType }: Field,
  value: unknown,
  path: string,
): unknown {
  if (resolvedType instanceof protobuf.Enum) {
    if (typeof value === 'number')
      return Number(toInteger('int32', value, path));
    if (Object.hasOwn(resolvedType.values, String(value))) return value;
    throw new RangeError(`${path} must be a value of ${resolvedType.name}`);
  }
  if (INTEGER_TYPE.test(type)) {
    const integer = toInteger(type, value, path);
    return type.endsWith('64') ? String(integer) : Number(integer);
  }
  if ((type === 'float' || type === 'double') && !isFloat(type, value))
    throw new RangeError(`${path} must be a number that fits ${type}`);
  if (type === 'bool' && ![true, false, 1, 0].some((one) => one === value))
    throw new TypeError(`${path} must be true or false`);
  if (type === 'string' && !isText(value))
    throw new TypeError(`${path} must be well-formed text`);
  return type === 'bytes' ? toBytes(value, path) : value;
}

/**
 * Converts a map key for protobufjs. It encodes a `bool` key by its truthiness, so `'false'` must
 * become `''`.
 */
export function keyToWire(type: string, key: string, path: string): string {
  if (type === 'string') {
    if (key.isWellFormed()) return key;
    throw new TypeError(`${path} must be well-formed text`);
  }
  if (type !== 'bool') return String(toInteger(type, key, path));
  if (key !== 'true' && key !== 'false')
    throw new RangeError(`${path} must be true or false`);
  return key === 'true' ? key : '';
}

/** protobufjs gives a 64-bit key as its eight bytes, or as `0` if the entry left it out. */
export function keyFromWire(type: string, key: string): string {
  if (!type.endsWith('64') || key.length !== 8) return key;
  const bytes = Buffer.from(key, 'latin1');
  return String(
    isUnsigned(type) ? bytes.readBigUInt64LE() : bytes.readBigInt64LE(),
  );
}

function toInteger(type: string, value: unknown, path: string): bigint {
  // A number beyond 2^53 has been rounded already. A `Long` or a bigint prints exactly.
  const isExact = typeof value !== 'number' || Number.isSafeInteger(value);
  const text = String(value);
  if (isExact && /^-?\d{1,40}$/.test(text)) {
    const integer = BigInt(text);
    const bits = Number(type.slice(-2));
    const kept = isUnsigned(type)
      ? BigInt.asUintN(bits, integer)
      : BigInt.asIntN(bits, integer);
    if (kept === integer) return integer;
  }
  throw new RangeError(
    `${path} must be a whole number that fits ${type}, given as text beyond 2^53`,
  );
}

function isUnsigned(type: string): boolean {
  return /^(uint|fixed)/.test(type);
}

/**
 * Whether `value` may be sent in a string field. protobufjs sends `String(value)`, which suits a
 * number or an id class with `toString`, but not an array, a date or a plain object.
 */
function isText(value: unknown): boolean {
  if (typeof value === 'string') return value.isWellFormed();
  if (
    typeof value === 'function' ||
    Array.isArray(value) ||
    types.isDate(value)
  )
    return false;
  return !/^\[object \w+\]$/.test(String(value));
}

/**
 * Converts a value for a bytes field. protobufjs would read any text as base64, and send an
 * `ArrayBuffer` as empty.
 */
function toBytes(value: unknown, path: string): Uint8Array {
  if (types.isUint8Array(value)) return value;
  if (Array.isArray(value) && value.every((byte) => byte === (byte & 255)))
    return Uint8Array.from(value);
  if (typeof value === 'string') {
    const bytes = Buffer.from(value, 'base64');
    const spellings = [bytes.toString('base64'), bytes.toString('base64url')];
    const unpadded = (text: string): string => text.replace(/==?$/, '');
    if (spellings.map(unpadded).includes(unpadded(value))) return bytes;
  }
  throw new TypeError(`${path} must be a Buffer, a Uint8Array or base64`);
}

/** A float loses digits by its nature, but must not become infinite. */
function isFloat(type: 'float' | 'double', value: unknown): boolean {
  const text = String(value);
  if (/^(NaN|-?Infinity)$/.test(text)) return true;
  const number = text.trim() === '' ? NaN : Number(text);
  return Number.isFinite(type === 'float' ? Math.fround(number) : number);
}
