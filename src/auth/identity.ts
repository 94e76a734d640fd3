import type { Caller } from '../scope/index.js';

/** Who a credential belongs to. */
export interface Identity extends Omit<Caller, 'correlationId'> {
  readonly subject: string;
}

/**
 * Whether `value` is one non-empty line of text. An identity is stored with its tasks, and PostgreSQL
 * refuses NUL and half a surrogate pair.
 */
export function isText(value: unknown): value is string {
  return typeof value === 'string' && /^[^\p{Cc}\p{Cs}]+$/u.test(value);
}
