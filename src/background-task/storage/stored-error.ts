import { HttpException } from '@nestjs/common';
import { inspect } from 'node:util';
import {
  codeOf,
  fieldOf,
  isError,
  loggable,
  messageOf,
  strikeOut,
} from '../../common/index.js';
import { TaskCancelledError } from '../task.errors.js';
import type { TaskFailure } from '../task.types.js';

export const MAX_ERROR_LENGTH = 2000;
const MAX_CAUSES = 5;

/** How the stored error of a cancelled task begins. */
export const CANCELLED = `${TaskCancelledError.name}: `;

/** The error to hand to BullMQ, which stores its message, as "Name: message", and its stack. */
export function toStoredError(thrown: unknown): Error {
  try {
    const [name, stack] = [fieldOf(thrown, 'name'), fieldOf(thrown, 'stack')];
    const kind =
      typeof name === 'string' && /^[\w.$-]{1,100}$/.test(name)
        ? name
        : 'Error';
    const error = new Error(
      storable(
        withoutMiddle(
          strikeOut(`${kind}: ${reasonOf(thrown)}`),
          MAX_ERROR_LENGTH,
        ),
      ),
    );
    error.stack = storable(
      strikeOut(typeof stack === 'string' ? stack : '').slice(
        0,
        MAX_ERROR_LENGTH,
      ),
    );
    return error;
  } catch {
    // Even reading a field can throw.
    return toStoredError(messageOf(thrown));
  }
}

export function fromStoredError(failedReason: string): TaskFailure {
  const [, name = 'Error', message = failedReason] =
    /^([\w.$-]+): (.*)$/s.exec(failedReason) ?? [];
  return { name, message };
}

/** The error's message, followed by the messages of its `errors` and its `cause` that it does not already contain. */
function reasonOf(thrown: unknown, depth = 0): string {
  const own = ownReasonOf(thrown);
  if (!isError(thrown) || depth >= MAX_CAUSES) return own;
  const errors = fieldOf(thrown, 'errors');
  const inner = [
    ...(Array.isArray(errors) ? errors.slice(0, MAX_CAUSES) : []),
    fieldOf(thrown, 'cause'),
  ]
    .flatMap((each) => (each === undefined ? [] : reasonOf(each, depth + 1)))
    .filter((reason) => !own.includes(reason));
  return [own, [...new Set(inner)].join('; ')].filter(Boolean).join(': ');
}

/** An object without a message is shown as the log would show it: without fields named like secrets. */
function ownReasonOf(thrown: unknown): string {
  const message = fieldOf(thrown, 'message');
  // If an exception's body has no message text, Nest uses the class's name. The body then has the real reason.
  const body = thrown instanceof HttpException && thrown.getResponse();
  if (typeof body === 'object' && fieldOf(body, 'message') !== message)
    return `${messageOf(thrown)}: ${inspect(loggable(body), { breakLength: Infinity })}`;
  if (typeof thrown !== 'object' || (message && typeof message === 'string'))
    return messageOf(thrown);
  if (isError(thrown) && !message) return codeOf(thrown) ?? '';
  return inspect(loggable(isError(thrown) ? message : thrown), {
    breakLength: Infinity,
  });
}

/** Shortens a message to `length` characters. Its end is kept too, because an ORM quotes the whole query before it gives the reason. */
export function withoutMiddle(text: string, length: number): string {
  if (text.length <= length) return text;
  const half = length / 2;
  return `${text.slice(0, half - 1)}…${text.slice(-half)}`.toWellFormed();
}

function storable(text: string): string {
  return text.toWellFormed().replaceAll('\0', '\uFFFD');
}
