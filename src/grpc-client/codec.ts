import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { types } from 'node:util';
import protobuf, { type Field, type Type } from 'protobufjs';
import type { GrpcClientOptions } from './grpc-client.options.js';
import { checkScalar, keyFromWire, keyToWire } from './scalars.js';

/** As deep as protobufjs goes. It refuses what is deeper. */
const MAX_DEPTH = 100;

/** What to do at each single value, and at each key of a map. `path` is for errors. */
interface Visitor {
  value(field: Field, value: unknown, path: string): unknown;
  key(type: string, key: string, path: string): string;
}

/** The types of each method's messages. proto-loader reads them too, but keeps them to itself. */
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

/** A copy that protobufjs encodes faithfully. Throws for a value that it would cut, wrap or drop. */
export function toWire(type: Type, request: object): object {
  return copy(
    type,
    request,
    { value: checkScalar, key: keyToWire },
    '',
    0,
  ) as object;
}

/** A decoded reply, with the keys of its maps as they were sent. */
export function fromWire(type: Type, reply: object): object {
  return copy(
    type,
    reply,
    { value: (_field, value) => value, key: keyFromWire },
    '',
    0,
  ) as object;
}

/** Leaves what has the wrong shape as it is, for protobufjs to refuse. */
function copy(
  type: Type,
  message: unknown,
  visitor: Visitor,
  parent: string,
  depth: number,
): unknown {
  if (!isRecord(message) || depth > MAX_DEPTH) return message;
  // It has no fields, so a `Timestamp` would go out as 1970.
  if (types.isDate(message))
    throw new TypeError(
      `${parent.slice(0, -1)} must be the fields of ${type.name}, not a Date`,
    );
  const result = { ...message };
  for (const field of packedType(type, message).fieldsArray) {
    const { name, resolvedType } = field;
    const given = message[name];
    // A field named `valueOf`, when it is not given, is still found on every object.
    if (given === undefined || given === null || typeof given === 'function')
      continue;
    const path = parent + name;
    const one = (value: unknown): unknown =>
      resolvedType instanceof protobuf.Type
        ? copy(resolvedType, value, visitor, `${path}.`, depth + 1)
        : visitor.value(field, value, path);

    if (field instanceof protobuf.MapField) {
      if (!isRecord(given) || given instanceof Map)
        throw new TypeError(`${path} must be a plain object`);
      result[name] = Object.fromEntries(
        Object.entries(given).map(([key, value]) => [
          visitor.key(field.keyType, key, `a key of ${path}`),
          one(value),
        ]),
      );
    } else if (!field.repeated) result[name] = one(given);
    else if (Array.isArray(given)) result[name] = given.map(one);
  }
  return result;
}

/** An `Any` may be given as the fields of the message that its `@type` names. */
function packedType(
  type: Type,
  { '@type': url }: Record<string, unknown>,
): Type {
  return type.fullName === '.google.protobuf.Any' && typeof url === 'string'
    ? type.lookupType(url.slice(url.lastIndexOf('/') + 1))
    : type;
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
