// Keeps the page's data fresh: one round of requests at a time, and none while the tab is hidden.
import { now } from './api.js';

/** After a round of requests the page rests this many times as long as it took, to spare a slow server. */
const REST_FACTOR = 4;
const MAX_REST_MS = 20_000;

/** What the views draw. After an error, `data` is what was known at `updatedAt`. */
export const live = { data: {}, error: undefined, updatedAt: undefined };

let source;
let timer;
let loading = false;
/** A refresh was asked for during the current round, so the next round starts at once. */
let again = false;

export function redraw() {
  dispatchEvent(new Event('redraw'));
}

/** From now on, fills `live.data` from `load`, which gives a promise for each of its fields. */
export function follow(load, everyMs, keepData) {
  source = { load, everyMs };
  if (!keepData) live.data = {};
  if (!live.error?.away) live.error = undefined;
  refresh();
}

export function refresh() {
  clearTimeout(timer);
  again = loading;
  if (!loading && !document.hidden) void round(source);
}

async function round(asked) {
  loading = true;
  const startedAt = performance.now();
  const results = await Promise.allSettled(
    Object.entries(asked.load()).map(async ([field, promise]) => {
      const value = await promise;
      if (asked !== source) return;
      live.data[field] = value;
      redraw();
    }),
  );
  loading = false;
  if (asked === source) {
    live.error = results.find(({ reason }) => reason)?.reason;
    if (!live.error) live.updatedAt = now();
    redraw();
  }
  const tookMs = performance.now() - startedAt;
  const restMs = Math.min(
    Math.max(asked.everyMs, tookMs * REST_FACTOR),
    MAX_REST_MS,
  );
  // Asking again after a 401 would open the browser's sign-in box again and again.
  if (again || live.error?.status !== 401)
    timer = setTimeout(refresh, again ? 0 : restMs);
}

document.addEventListener('visibilitychange', refresh);
