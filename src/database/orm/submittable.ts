import { AsyncResource } from 'node:async_hooks';
import type pg from 'pg';
import { fieldOf } from '../../common/index.js';

/** The methods through which pg hands the server's messages to a submittable. */
const HANDLERS = [
  'handleRowDescription',
  'handleDataRow',
  'handlePortalSuspended',
  'handleCommandComplete',
  'handleEmptyQuery',
  'handleReadyForQuery',
  'handleError',
  'handleCopyInResponse',
  'handleCopyData',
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
 * Makes the callbacks and events of a submittable run as the code that sends it. pg calls them from
 * the connection's socket, where they would have no caller.
 */
export function bindToSender(submittable: pg.Submittable): void {
  const sender = new AsyncResource('pg.Submittable');
  for (const name of HANDLERS) {
    const handler = fieldOf(submittable, name);
    if (typeof handler !== 'function') continue;
    Reflect.set(submittable, name, (...message: unknown[]) =>
      sender.runInAsyncScope(() => handler.apply(submittable, message)),
    );
  }
}
