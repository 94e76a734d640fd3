import { AsyncResource } from 'node:async_hooks';
import type pg from 'pg';
import { fieldOf } from '../../common/index.js';

const LAST_HANDLERS = ['handleReadyForQuery', 'handleError'];

/** The methods through which pg hands the server's messages to a submittable. */
const HANDLERS = [
  'handleRowDescription',
  'handleDataRow',
  'handlePortalSuspended',
  'handleCommandComplete',
  'handleEmptyQuery',
  'handleCopyInResponse',
  'handleCopyData',
  ...LAST_HANDLERS,
];

/** A submittable is pg's name for a query object that talks to the connection itself, such as a cursor. */
export function isSubmittable(statement: unknown): statement is pg.Submittable {
  return typeof fieldOf(statement, 'submit') === 'function';
}

/** Whether the statement is a cursor or a stream, whose rows are read after `query` has returned. */
export function isCursor(statement: unknown): boolean {
  return (
    isSubmittable(statement) && typeof fieldOf(statement, 'read') === 'function'
  );
}

/**
 * Sends a submittable so that its callbacks and events run as the code that sends it. pg calls them
 * from the connection's socket, where they would have no caller.
 */
export function submit(
  connection: pg.PoolClient,
  submittable: pg.Submittable,
  rest: unknown[],
): void {
  const sender = new AsyncResource('pg.Submittable');
  const hasCallback = [fieldOf(submittable, 'callback'), ...rest].some(
    (given) => typeof given === 'function',
  );
  for (const name of HANDLERS) {
    const handler = fieldOf(submittable, name);
    if (typeof handler !== 'function') continue;
    Reflect.set(submittable, name, (...message: unknown[]) => {
      if (!hasCallback && LAST_HANDLERS.includes(name))
        stopTimeout(submittable);
      return sender.runInAsyncScope(() => handler.apply(submittable, message));
    });
  }
  const query = connection.query.bind(connection);
  try {
    Reflect.apply(query, undefined, [submittable, ...rest]);
  } catch (error) {
    // The sender's call has returned by now, so the error goes where pg sends a query's errors.
    const handleError = fieldOf(submittable, 'handleError');
    if (typeof handleError === 'function')
      handleError(error, connection.connection);
  }
}

/**
 * pg stops the query timeout from a `callback` that it sets on the submittable, and a cursor never
 * calls that. The timeout would later fail the cursor on a connection that has gone to another user.
 */
function stopTimeout(submittable: pg.Submittable): void {
  const callback = fieldOf(submittable, 'callback');
  if (typeof callback === 'function') callback();
}
