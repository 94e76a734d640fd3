import { today } from './releases.js';

const { eventually } = await today.import('testing/eventually.js');

/** Repeats `check` until it stops throwing. Only a failure waits this long. */
export const until = (check, timeoutMs = 90_000) =>
  eventually(check, timeoutMs);
