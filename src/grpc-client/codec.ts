import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import protobuf, { type Field, type Type } from 'protobufjs';
import type { GrpcClientOptions } from './grpc-client.options.js';
import { checkScalar, keyFromWire, keyToWire } from './scalars.js';

/** protobufjs refuses messages that are nested deeper than this. */
const MAX_DEPTH = 100;

/** These must match the flags of proto-loader-gen-types in docs/grpc.md, or its types are wrong. */
export const PROTO_OPTIONS = {
  longs: String,
  enums: String,
  defaults: true,
  oneofs: true,
};

type Fields = Record<string, unknown>;

/**
 * Loads the protobufjs types of each method's request and reply. proto-loader does not expose those
 * that it loads.
 */
export function loadMessageTypes({
  proto,
  service,
  includeDirs = [dirname(proto)],
}: GrpcClientOptions): { name: string; request: Type; reply: Type }[] {
  const root = new protobuf.Root();
  root.resolvePath = (from, target) =>
    includeDirs.map((folder) => resolve(folder, target)).find(existsSync) ??
    resolve(dirname(from), target);
  root.loadSync(resolve(proto)).resolveAll();
  return root.lookupService(service).methodsArray.map((method) => ({
    name: method.name,
    request: method.resolvedRequestType as Type,
    reply: method.resolvedResponseType as Type,
  }));
}

/** Throws for a value that protobufjs would cut, wrap or drop. */
export function encode(type: Type, request: object): Buffer {
  const message = type.fromObject(checkMessage(type, request, '', 0));
  return type.encode(message).finish() as Buffer;
}

export function decode(type: Type, bytes: Buffer): object {
  const message = type.decode(bytes);
  mendMaps(type, message);
  return type.toObject(message, PROTO_OPTIONS);
}

/**
 * Checks `message`, and returns a copy that protobufjs encodes without loss. `path` names the
 * message in errors.
 */
function checkMessage(
  declared: Type,
  message: unknown,
  path: string,
  depth: number,
): Fields {
  if (depth > MAX_DEPTH)
    throw new RangeError(`the request is over ${MAX_DEPTH} levels deep`);
  if (declared.fieldsArray.length === 0) return {}; // `Empty` may be given as nothing
  if (!isFields(message)) throw notFieldsOf(declared, path);
  const type = packedType(declared, message);
  checkNames(type, message, path);
  // An ordinary object would inherit a value for a field named `constructor` or `valueOf`.
  const result: Fields = Object.create(null);
  if (type !== declared) result['@type'] = message['@type'];
  for (const field of type.fieldsArray) {
    const { name } = field;
    if (isGiven(message, name))
      result[name] = checkField(field, message[name], join(path, name), depth);
  }
  for (const { name, oneof } of type.oneofsArray) {
    const given = oneof.filter((member) => member in result);
    if (given.length > 1)
      throw new TypeError(
        `${join(path, name)} takes one field, not ${given.join(' and ')}`,
      );
  }
  return result;
}

/**
 * Properties that are not fields of the message are left out, so that a caller can pass a whole
 * entity. This throws for a property that was clearly meant to be sent, such as `total_cents` for
 * the field `totalCents`.
 */
function checkNames(type: Type, message: Fields, path: string): void {
  for (const key of Object.keys(message)) {
    if (key === '@type' || type.get(key) || !isGiven(message, key)) continue;
    const meant = type.fieldsArray.find(
      ({ name }) => lettersOf(name) === lettersOf(key),
    );
    if (meant && !isGiven(message, meant.name))
      throw new TypeError(`${join(path, key)} must be written ${meant.name}`);
    // Plain JSON would go out as an empty `Struct`.
    if (/^\.google\.protobuf\.(Struct|Value)$/.test(type.fullName))
      throw notFieldsOf(type, path);
  }
}

function checkField(
  field: Field,
  given: unknown,
  path: string,
  depth: number,
): unknown {
  const check = (value: unknown): unknown => {
    if (value === undefined || value === null)
      throw new TypeError(`${path} must not hold null or undefined`);
    return field.resolvedType instanceof protobuf.Type
      ? checkMessage(field.resolvedType, value, path, depth + 1)
      : checkScalar(field, value, path);
  };
  if (field instanceof protobuf.MapField) {
    if (!isFields(given)) throw new TypeError(`${path} must be a plain object`);
    return Object.fromEntries(
      Object.entries(given).map(([key, value]) => [
        keyToWire(field.keyType, key, `a key of ${path}`),
        check(value),
      ]),
    );
  }
  if (!field.repeated) return check(given);
  if (!Array.isArray(given)) throw new TypeError(`${path} must be an array`);
  return Array.from(given, check);
}

/**
 * Corrects the map fields of a decoded message, in place. protobufjs garbles 64-bit keys, and gives
 * no value for an entry whose value is an empty message that the server left out.
 */
function mendMaps(type: Type, decoded: object): void {
  const message = decoded as Fields;
  for (const field of type.fieldsArray) {
    const { name, resolvedType } = field;
    if (!Object.hasOwn(message, name)) continue;
    const inner = resolvedType instanceof protobuf.Type ? resolvedType : null;
    let values = field.repeated
      ? (message[name] as unknown[])
      : [message[name]];
    if (field instanceof protobuf.MapField) {
      const entries = Object.entries(message[name] as Fields).map(
        ([key, value]) => [
          keyFromWire(field.keyType, key),
          value ?? inner?.create(),
        ],
      );
      message[name] = Object.fromEntries(entries);
      values = entries.map(([, value]) => value);
    }
    if (inner) for (const value of values) mendMaps(inner, value as object);
  }
}

/** An `Any` may be given as the fields of the message that its `@type` names. */
function packedType(type: Type, { '@type': url }: Fields): Type {
  return type.fullName === '.google.protobuf.Any' && typeof url === 'string'
    ? type.lookupType(url.slice(url.lastIndexOf('/') + 1))
    : type;
}

/** A `Date`, a `Map` or a promise has no fields, and would go out as an empty message. */
function isFields(value: unknown): value is Fields {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** An inherited method, such as `valueOf`, is not a value. */
function isGiven(message: Fields, name: string): boolean {
  const value = message[name];
  return typeof value === 'function'
    ? Object.hasOwn(message, name)
    : value !== undefined && value !== null;
}

function notFieldsOf(type: Type, path: string): TypeError {
  return new TypeError(
    `${path || 'the request'} must be the fields of ${type.name}`,
  );
}

function join(path: string, name: string): string {
  return path ? `${path}.${name}` : name;
}

function lettersOf(name: string): string {
  return name.replaceAll('_', '').toLowerCase();
}
