// Calls the application's routes, with whatever sign-in the browser holds.

const TIMEOUT_MS = 15_000;

/**
 * The application's URL, with the path prefix that a proxy may have given it. This file is served at
 * <root>/admin/console/api.js. The URL is put together from its parts, because `fetch` refuses the
 * credentials that it holds when the page was opened as user:key@host.
 */
const { origin, pathname } = new URL('../..', import.meta.url);
const ROOT = origin + pathname.slice(0, -1);

let skewMs = 0;

/** The server's time, so that "2 min ago" holds on a machine whose clock is off. */
export const now = () => Date.now() + skewMs;

class ApiError extends Error {
  /** `status` is 0 when there was no answer. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  /** Whether asking again later may help. */
  get away() {
    return this.status === 0 || this.status >= 500 || this.status === 429;
  }
}

export const taskPath = (id) => `/v1/tasks/${encodeURIComponent(id)}`;
export const queuePath = (name) => `/v1/queues/${encodeURIComponent(name)}`;

export const get = (path, query = {}) =>
  call(`${path}?${new URLSearchParams(query)}`.replace(/\?$/, ''));

export const post = (path, body = {}) =>
  call(path, {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify(body),
  });

export const remove = (path) => call(path, { method: 'DELETE' });

async function call(path, options) {
  const unanswered = () => {
    throw new ApiError(0, 'The server does not answer.');
  };
  const response = await fetch(ROOT + path, {
    ...options,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(unanswered);
  const offMs = Date.parse(response.headers.get('Date')) - Date.now();
  skewMs = Math.abs(offMs) > 3000 ? offMs : 0;
  if (response.status === 204) return {};
  if (response.ok) return response.json().catch(unanswered);

  const { detail } = await response.json().catch(() => ({}));
  throw new ApiError(
    response.status,
    detail ?? `The server answers ${response.status}.`,
  );
}
