import { idOf } from '../storage/ids.js';
import { encode } from '../storage/plain-data.js';

/** The hash of a payload as its caller passed it. A repeat of an idempotency key must have the same. The order of fields does not count. */
export function hashOfPayload(payload: unknown): string {
  return hashOfText(encode(payload, 'payload', Infinity));
}

/** The same for a payload that is stored as text. */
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
