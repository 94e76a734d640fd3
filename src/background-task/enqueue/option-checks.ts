import { DEFAULT_PRIORITY } from '../storage/envelope.js';
import { InvalidTaskError } from '../task.errors.js';

export const MAX_DELAY_MS = 10 * 365 * 86_400_000;

/** Throws the 400 that states the rule. */
export function demand(condition: boolean, rule: string): asserts condition {
  if (!condition) throw new InvalidTaskError(`${rule}.`);
}

/** Whether the value is text that both backends can store and index. */
export function isShortText(value: unknown): value is string {
  return (
    typeof value === 'string' &&
    /^[^\0]{1,255}$/.test(value) &&
    value.isWellFormed()
  );
}

export function isWholeNumber(
  value: unknown,
  min: number,
  max: number,
): value is number {
  return (
    Number.isInteger(value) && Number(value) >= min && Number(value) <= max
  );
}

/** The whole milliseconds from `now` until a time, or of a duration. */
export function toDelay(
  until: number | Date,
  label: string,
  now: number,
): number {
  const delay = Math.ceil(
    typeof until === 'object' ? Math.max(0, +until - now) : until,
  );
  demand(
    delay >= 0 && delay <= MAX_DELAY_MS,
    `${label} must be a time within ten years`,
  );
  return delay;
}

export function toPriority(priority = DEFAULT_PRIORITY): number {
  demand(
    isWholeNumber(priority, 1, 100),
    'priority must be a whole number from 1 to 100',
  );
  return priority;
}
