// The view and its filters are kept in the URL, as in /admin#/tasks?state=failed, so a link can share them.

export function currentRoute() {
  const { pathname, searchParams } = new URL(
    `${location.origin}/${location.hash.replace(/^#\/*/, '')}`,
  );
  const [, page, id] = pathname.split('/');
  return {
    path: pathname,
    page,
    id: new URLSearchParams(`id=${id ?? ''}`).get('id'), // unlike decodeURIComponent, this never throws
    query: withoutBlanks(Object.fromEntries(searchParams)),
  };
}

export function hrefOf(path, query = {}) {
  return `#${path}?${new URLSearchParams(withoutBlanks(query))}`.replace(
    /\?$/,
    '',
  );
}

export const taskHref = (id) => `#/tasks/${encodeURIComponent(id)}`;
export const queueHref = (name) => `#/queues/${encodeURIComponent(name)}`;
export const tasksHref = (filter) => hrefOf('/tasks', filter);

export function go(href) {
  location.hash = href;
}

const withoutBlanks = (query) =>
  Object.fromEntries(Object.entries(query).filter(([, value]) => value));
