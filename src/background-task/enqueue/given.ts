import { idOf } from '../storage/ids.js';
import { encode } from '../storage/plain-data.js';

/** What a repeat of an idempotency key has to match. The order of fields does not count. */
export function hashOfGiven(payload: unknown): string {
  return hashOfText(encode(payload, 'payload', Infinity));
}

export function hashOfText(text: string): string {
  return idOf(
    JSON.parse(text, (_key, value: unknown) =>
      typeof value === 'object' && value !== null && !Array.isArray(value)
        ? Object.fromEntries(
            Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)),
          )
        : value,
    ),
  );
}
