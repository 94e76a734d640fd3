import {
  checkWith,
  fieldOf,
  noteOrigin,
  type Checked,
  type Fault,
  type Schema,
} from '../../common/index.js';
import { isLongText, isRounded, withAdvice } from './long-integer.js';

const READ_AS_TEXT =
  'An integer beyond 2^53 arrives as text: read it as a string or a bigint';

/** What a Standard Schema makes of parsed JSON, with no integer rounded. */
export async function toOutput(
  schema: Schema,
  data: unknown,
): Promise<Checked<unknown>> {
  const { value, faults } = await checkWith(schema, data);
  if (faults.length === 0) findRounded(data, value, '', faults);
  // A reply may become a task's payload, and must not be transformed again then. Remembering a reply costs
  // time and memory, so one that the schema has left as it was is not remembered.
  if (faults.length === 0 && isChanged(data, value))
    noteOrigin(value, data, schema);
  return {
    value,
    faults: faults.map((fault) => withAdvice(fault, data, READ_AS_TEXT)),
  };
}

/** Whether the schema has changed or added a value. Dropping a field is no change. */
function isChanged(given: unknown, made: unknown): boolean {
  if (given === made) return false;
  if (typeof given !== 'object' || typeof made !== 'object' || !given || !made)
    return true;
  if (Array.isArray(given) && given.length !== fieldOf(made, 'length'))
    return true;
  return Object.entries(made).some(([key, child]) =>
    isChanged(fieldOf(given, key), child),
  );
}

/**
 * Adds a fault for each long integer that the schema has rounded. Such an integer arrives as text,
 * and a schema that converts text to numbers, as yup does by default, would round it and then
 * accept it.
 */
function findRounded(
  given: unknown,
  made: unknown,
  field: string,
  faults: Fault[],
): void {
  if (isRounded(made) && isLongText(given) && String(made) !== given)
    faults.push({ field, message: `${field || 'it'} would be rounded` });
  if (given === made || typeof given !== 'object' || !given || !made) return;
  for (const [key, child] of Object.entries(given))
    findRounded(
      child,
      fieldOf(made, key),
      field ? `${field}.${key}` : key,
      faults,
    );
}
