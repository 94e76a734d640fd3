// The columns of a table of tasks.
import { html, nothing } from '../lit.js';
import { badge, count, filterLink, NONE, tagLinks, time } from '../parts.js';
import { taskHref } from '../route.js';

export const TASK_COLUMNS = [
  {
    title: 'Task',
    kind: 'lead wide task',
    // During a rolling deploy the answer may come from the previous release, which sends no tags.
    cell: ({ id, name, tags = [], payloadStart }) =>
      html`<a href=${taskHref(id)} title=${id}>${name}</a> ${tagLinks(tags)}
        <small class="id" title=${payloadStart || nothing}
          >${payloadStart || id}</small
        >`,
  },
  { title: 'State', cell: ({ state }) => badge(state) },
  {
    title: 'Tenant',
    kind: 'name',
    cell: ({ caller }) => filterLink('tenant', caller.tenant) ?? NONE,
  },
  { title: 'Queue', kind: 'name', cell: ({ queue }) => queue },
  {
    title: 'Attempts',
    kind: 'number',
    cell: ({ attempts }) => count(attempts),
  },
  { title: 'Created', cell: ({ createdAt }) => time(createdAt) },
  {
    title: 'Last error',
    kind: 'wide',
    cell: ({ error }) =>
      error
        ? html`${error.name}<small title=${error.message}
              >${error.message}</small
            >`
        : nothing,
  },
];
