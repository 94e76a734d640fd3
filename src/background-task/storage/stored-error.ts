import { messageOf } from '../../common/index.js';
import { TaskCancelledError } from '../task.errors.js';
import type { TaskFailure } from '../task.types.js';

const MAX_ERROR_LENGTH = 2000;

/** How the stored error of a cancelled task begins. */
export const CANCELLED = `${TaskCancelledError.name}: `;

/** The error to hand to BullMQ, which stores its message, as "Name: message", and its stack. */
export function toStoredError(thrown: unknown): Error {
  const { name, stack } = Object(thrown);
  const kind =
    typeof name === 'string' && /^\w{1,100}$/.test(name) ? name : 'Error';
  const error = new Error(storable(`${kind}: ${messageOf(thrown)}`));
  error.stack = storable(typeof stack === 'string' ? stack : '');
  return error;
}

export function fromStoredError(failedReason: string): TaskFailure {
  const [, name = 'Error', message = failedReason] =
    /^(\w+): (.*)$/s.exec(failedReason) ?? [];
  return { name, message };
}

function storable(text: string): string {
  return text
    .slice(0, MAX_ERROR_LENGTH)
    .toWellFormed()
    .replaceAll('\0', '\uFFFD');
}
