import { fieldOf, type Fault } from '../../common/index.js';

/** Whether `value` is what `parseJson` makes of an integer beyond 2^53. */
export function isLongText(value: unknown): value is string {
  return typeof value === 'string' && /^-?\d{16,}$/.test(value);
}

export function isRounded(value: unknown): boolean {
  return Number.isInteger(value) && !Number.isSafeInteger(value);
}

/**
 * Adds `advice` to a fault whose field holds an integer that `parseJson` has turned into text. The
 * message "must be an integer" alone would puzzle a reader who sees an integer in the reply.
 */
export function withAdvice(
  { field, message }: Fault,
  data: unknown,
  advice: string,
): Fault {
  const given = field.split('.').reduce<unknown>(fieldOf, data);
  return {
    field,
    message: isLongText(given) ? `${message}. ${advice}` : message,
  };
}
