import type { Fault } from '../../common/index.js';

/** Whether `value` is what `parseJson` makes of an integer beyond 2^53. */
export function isLongText(value: unknown): value is string {
  return typeof value === 'string' && /^-?\d{16,}$/.test(value);
}

export function isRounded(value: unknown): boolean {
  return Number.isInteger(value) && !Number.isSafeInteger(value);
}

/** "must be an integer" would puzzle anyone who looks at a reply with a long one. */
export function withAdvice(
  { field, message }: Fault,
  data: unknown,
  advice: string,
): Fault {
  const given = field
    .split('.')
    .reduce<unknown>((value, key) => Object(value)[key], data);
  return {
    field,
    message: isLongText(given) ? `${message}. ${advice}` : message,
  };
}
