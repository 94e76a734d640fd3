import type { StandardSchemaV1 } from '@standard-schema/spec';
import { fieldOf } from './errors.js';
import type { Fault } from './validation.js';

/** A schema of zod, valibot or any other library that follows Standard Schema. */
export type Schema<Output = unknown, Input = unknown> = StandardSchemaV1<
  Input,
  Output
>;

/** `value` means nothing when there are faults. */
export interface Checked<T> {
  value: T;
  faults: Fault[];
}

/**
 * Some libraries' schemas are functions, as classes are. So call this before you treat a function as a
 * class.
 */
export function isSchema(candidate: unknown): candidate is Schema {
  return '~standard' in Object(candidate);
}

/** Validates `input`. It returns a promise only if the schema is asynchronous. */
export function checkWith<T>(
  schema: Schema<T>,
  input: unknown,
): Checked<T> | Promise<Checked<T>> {
  const toChecked = (result: StandardSchemaV1.Result<T>): Checked<T> => ({
    value: Object(result).value,
    faults: result.issues?.map((issue) => toFault(issue, input)) ?? [],
  });
  const result = schema['~standard'].validate(input);
  return 'then' in result ? result.then(toChecked) : toChecked(result);
}

/**
 * Schema libraries quote the refused text in their messages. That text may be a secret, so it is
 * replaced with "…".
 */
function toFault(
  { path = [], message }: StandardSchemaV1.Issue,
  input: unknown,
): Fault {
  const keys = Array.from(path, (step) =>
    typeof step === 'object' ? step.key : step,
  );
  const field = keys.map(String).join('.');
  const refused = keys.reduce((value, key) => fieldOf(value, key), input);
  const text = textsIn(refused)
    .flatMap((each) => [`"${each}"`, JSON.stringify(each)])
    .reduce((rest, quoted) => rest.replaceAll(quoted, '"…"'), message);
  return { field, message: field ? `${field}: ${text}` : text };
}

function textsIn(value: unknown, depth = 0): string[] {
  if (typeof value === 'string') return [value];
  if (typeof value !== 'object' || value === null || depth > 5) return [];
  return Object.values(value).flatMap((child) => textsIn(child, depth + 1));
}
