import { types } from 'node:util';
import { fieldOf } from '../../common/index.js';
import { isHidden } from '../class-rules.js';
import { InvalidTaskError } from '../task.errors.js';

const MAX_DEPTH = 64;
/** The fields of Kysely's results that are a BigInt. */
const ROW_COUNT = /^(num\w+Rows|insertId)$/;

/**
 * Plain data as JSON text, in which a `Date` is `{ "$date": milliseconds }` and a key that starts
 * with `$` gets a second one. Anything that JSON would drop or mangle is refused, naming the field.
 * An object is stored as it shows itself: by its `toJSON`, and without what `@Exclude` hides.
 *
 * Tasks hold this text rather than the value, because PostgreSQL's `jsonb` would reorder the keys
 * and refuse U+0000 and lone surrogates, and both backends must give back the same.
 */
export function encode(
  value: unknown,
  label: string,
  maxBytes: number,
): string {
  const path: (string | number)[] = [label];
  const parents: object[] = [];
  let budget = maxBytes;

  const refuse = (what: string): never => {
    throw new InvalidTaskError(
      `${path.join('.')} is ${what}. A task can hold only plain data.`,
    );
  };
  const refuseSize = (): never => {
    throw new InvalidTaskError(
      `${label} is over the limit of ${maxBytes} bytes. Store it elsewhere and pass its id.`,
    );
  };
  const child = (key: string | number, item: unknown): unknown => {
    path.push(key);
    // class-transformer would drop the field when it builds the payload.
    if (label === 'payload' && key in Object.prototype)
      refuse('a reserved field name');
    const plain = toPlain(item);
    path.pop();
    return plain;
  };
  const toPlain = (item: unknown): unknown => {
    if (--budget < 0) refuseSize();
    if (item === undefined || item === null) return item;
    if (typeof item === 'string' || typeof item === 'boolean') return item;
    if (typeof item === 'number')
      return Number.isFinite(item) ? item : refuse(String(item));
    if (
      typeof item === 'bigint' &&
      label === 'result' &&
      ROW_COUNT.test(String(path.at(-1)))
    )
      return Number(item);
    if (typeof item !== 'object') return refuse(`a ${typeof item}`);
    if (types.isDate(item))
      return Number.isNaN(+item) ? refuse('an invalid Date') : { $date: +item };
    if (parents.includes(item))
      return refuse('a reference to an object that holds it');
    if (parents.length >= MAX_DEPTH)
      return refuse(`nested over ${MAX_DEPTH} levels deep`);

    parents.push(item);
    const shown = showOf(item);
    const plain = shown === item ? membersOf(item) : toPlain(shown);
    parents.pop();
    return plain;
  };
  const membersOf = (item: object): unknown => {
    if (Array.isArray(item))
      return item.map((element, index) => child(index, element));
    if (!isRecord(item)) return refuse(`a ${item.constructor?.name}`);
    const type = Object.getPrototypeOf(item)?.constructor;
    // A payload is input to its class, so a field that is excluded only from output is kept.
    const way = label === 'payload' ? 'in' : 'out';
    return mapEntries(item, (key, field) => [
      key.startsWith('$') ? `$${key}` : key,
      typeof type === 'function' && type !== Object && isHidden(type, key, way)
        ? undefined
        : child(key, field),
    ]);
  };

  const text = JSON.stringify(toPlain(value) ?? null);
  return Buffer.byteLength(text) > maxBytes ? refuseSize() : text;
}

export function decode(text: string): unknown {
  const parsed: unknown = JSON.parse(text);
  return text.includes('"$') ? revive(parsed) : parsed;
}

/** Undoes what `encode` does to dates and keys. A reviver in `JSON.parse` would take several times as long. */
function revive(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(revive);
  if ('$date' in value) return new Date(Number(value.$date));
  return mapEntries(value, (key, field) => [
    key.startsWith('$') ? key.slice(1) : key,
    revive(field),
  ]);
}

function showOf(item: object): unknown {
  // A result of pg, which ORMs pass on, has functions among its fields. Only its data is kept.
  if ('_parsers' in item && 'rows' in item) {
    const [command, rowCount] = [
      fieldOf(item, 'command'),
      fieldOf(item, 'rowCount'),
    ];
    return { command, rowCount, rows: item.rows };
  }
  // A Buffer's `toJSON` is not used, since the Buffer would come back as a list of numbers.
  const hasOwnForm = 'toJSON' in item && !ArrayBuffer.isView(item);
  return hasOwnForm && typeof item.toJSON === 'function' ? item.toJSON() : item;
}

/** An object literal or an instance of a data class: no Map, Buffer or the like, and no provider. */
function isRecord(item: object): boolean {
  if (Object.prototype.toString.call(item) !== '[object Object]') return false;
  const type: unknown = Object.getPrototypeOf(item)?.constructor;
  return (
    type === Object ||
    typeof type !== 'function' ||
    !Reflect.hasMetadata('scope:options', type)
  );
}

function mapEntries(
  item: object,
  map: (key: string, value: unknown) => [string, unknown],
): object {
  return Object.fromEntries(
    Object.entries(item).map(([key, value]) => map(key, value)),
  );
}
