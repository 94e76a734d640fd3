import { types } from 'node:util';
import { fieldOf } from '../../common/index.js';
import type { ParamStyle } from '../call.types.js';

type NestingStyle = 'brackets' | 'indexed';

const SEPARATORS = { comma: ',', space: '%20', pipe: '%7C' };

/**
 * Converts a string, number, boolean or date to text. Throws for anything else, with an error that
 * names `what`, such as "the header x-page".
 */
export function textOf(value: unknown, what: string): string {
  if (typeof value === 'string' && value.isWellFormed()) return value;
  if (
    ['number', 'bigint', 'boolean'].includes(typeof value) &&
    !Number.isNaN(value)
  )
    return String(value);
  if (types.isDate(value) && !Number.isNaN(value.getTime()))
    return value.toISOString();
  throw new Error(`${what} is no number, date or well-formed text`);
}

export function isGiven(value: unknown): boolean {
  return value !== undefined && value !== null;
}

/**
 * Whether `value` is an object whose data is all in its own fields. A `Map`, a date or a stream is
 * not.
 */
export function hasFields(value: unknown): value is object {
  return (
    Object.prototype.toString.call(value) === '[object Object]' &&
    typeof fieldOf(value, 'toJSON') !== 'function' &&
    !(Symbol.asyncIterator in Object(value))
  );
}

/** What fills `{name}` in a path. */
export function pathValue(
  name: string,
  value: unknown,
  style?: ParamStyle,
): string {
  const parts: unknown[] = Array.isArray(value) ? value : [value];
  return style === 'slashes'
    ? parts.map((part) => encode(name, part).replaceAll('%2F', '/')).join('/')
    : parts.map((part) => encode(name, part)).join(',');
}

export type Styles = Record<string, ParamStyle | undefined>;

export function styleOf(
  name: string,
  styles: Styles = {},
): ParamStyle | undefined {
  return (
    (Object.hasOwn(styles, name) ? styles[name] : undefined) ?? styles['*']
  );
}

/** The encoded `name=value` pairs of a query or a form. A form writes a space as `+`. */
export function pairsOf(
  fields: object,
  styles?: Styles,
  space = '%20',
): string[] {
  return Object.entries(fields).flatMap(([name, value]) => {
    const style = styleOf(name, styles);
    if (isNesting(style))
      return leavesOf(name, value, style).map(
        ([path, leaf]) =>
          `${encodeNested(path, path)}=${encodeNested(path, leaf)}`,
      );
    return pairsFor(name, value, style).map((pair) =>
      pair.replaceAll('%20', space),
    );
  });
}

export function isNesting(style?: ParamStyle): style is NestingStyle {
  return style === 'brackets' || style === 'indexed';
}

/** Each single value within `value`, under a name such as `items[0][price]`. */
export function leavesOf(
  name: string,
  value: unknown,
  style: NestingStyle,
): [string, unknown][] {
  if (Array.isArray(value)) {
    if (style === 'brackets' && value.some(Array.isArray))
      throw new Error(
        `the parameter ${name} is an array of arrays, which needs the style 'indexed'`,
      );
    const items = value.map((item, index) =>
      leavesOf(`${name}[${style === 'indexed' ? index : ''}]`, item, style),
    );
    if (style === 'brackets') checkItemsStayApart(name, items);
    return items.flat();
  }
  if (hasFields(value))
    return Object.entries(value).flatMap(([key, field]) => {
      // Servers decode a name before they split it at its brackets, so no encoding would help.
      if (!/^[^[\]]+$/.test(key))
        throw new Error(
          `the parameter ${name} has a key that is empty or holds a bracket`,
        );
      return leavesOf(`${name}[${key}]`, field, style);
    });
  return isGiven(value) ? [[name, value]] : [];
}

/**
 * Throws if Rails would merge two objects of an array in the style `brackets`. Rails starts a new
 * object only at a field that the previous object already has, and never at a field that is an
 * array. So it would read `[{ a: 1 }, { b: 2 }]` as `[{ a: 1, b: 2 }]`.
 */
function checkItemsStayApart(name: string, items: [string, unknown][][]): void {
  const prefix = `${name}[]`;
  let before: string[] = [];
  for (const leaves of items.filter(({ length }) => length > 0)) {
    // The paths within this item. An item that is a single value has none.
    const fields = leaves
      .map(([path]) => path.slice(prefix.length))
      .filter(Boolean);
    const [first] = fields;
    if (
      first &&
      before.length > 0 &&
      (first.includes('[]') || !before.includes(first))
    )
      throw new Error(
        `the parameter ${name} has objects that would run together in the style 'brackets'. Begin each with the same field, which must not be an array`,
      );
    before = fields;
  }
}

/** As Stripe's SDK writes it: brackets stay, and all else that RFC 3986 reserves is encoded. */
function encodeNested(name: string, value: unknown): string {
  return encode(name, value)
    .replace(/%5[BD]/g, decodeURIComponent)
    .replace(
      /[!'()*]/g,
      (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`,
    );
}

function pairsFor(
  name: string,
  value: unknown,
  style?: Exclude<ParamStyle, NestingStyle>,
): string[] {
  if (!isGiven(value)) return [];
  if (style === 'flat' && hasFields(value)) return pairsOf(value);
  if (style && style !== 'flat' && style !== 'slashes') {
    if (!Object.hasOwn(SEPARATORS, style))
      throw new Error(`the style of the parameter ${name} is not known`);
    const parts = hasFields(value)
      ? Object.entries(value)
          .filter(([, field]) => isGiven(field))
          .flat()
      : [value].flat().filter(isGiven);
    const joined = parts
      .map((part) => encode(name, part))
      .join(SEPARATORS[style]);
    return parts.length > 0 ? [`${encode(name, name)}=${joined}`] : [];
  }
  if (Array.isArray(value)) {
    return value.flatMap((item, index) =>
      pairsFor(
        hasFields(item) || Array.isArray(item) ? `${name}[${index}]` : name,
        item,
      ),
    );
  }
  if (hasFields(value)) {
    return Object.entries(value).flatMap(([key, field]) =>
      pairsFor(`${name}[${key}]`, field),
    );
  }
  return [`${encode(name, name)}=${encode(name, value)}`];
}

function encode(name: string, value: unknown): string {
  return encodeURIComponent(textOf(value, `the parameter ${name}`));
}
