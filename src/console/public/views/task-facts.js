// The cards beside a task: its details, who enqueued it, and who acted on it.
import { dateTime, relative } from '../format.js';
import { html, nothing } from '../lit.js';
import { actor, card, filterLink, tagLinks, taskLink } from '../parts.js';
import { queueHref } from '../route.js';

const DEEDS = { retry: 'Retried', cancel: 'Cancelled', runNow: 'Woken' };

/** `entries` are pairs of a term and its value. A term without a value is left out. */
const facts = (entries) =>
  html`<dl class="facts">
    ${entries.map(([term, value]) =>
      value
        ? html`<dt>${term}</dt>
            <dd>${value}</dd>`
        : nothing,
    )}
  </dl>`;

const moment = (at) =>
  at && html`${dateTime(at)}<small>${relative(at)}</small>`;

export const detailsCard = (task) =>
  card(
    'Details',
    facts([
      ['Name', filterLink('name', task.name)],
      ['Queue', html`<a href=${queueHref(task.queue)}>${task.queue}</a>`],
      ['Tags', task.tags.length > 0 && tagLinks(task.tags)],
      ['Batch', task.batch && taskLink(task.batch)],
      ['Priority', task.priority],
      ['Created', moment(task.createdAt)],
      ['Due', task.runAt !== task.createdAt && moment(task.runAt)],
      ['Started', moment(task.startedAt)],
      ['Ended', moment(task.finishedAt)],
      // A task can end with an error that none of its attempts had, as when it is cancelled.
      [
        'Error',
        task.error &&
          html`${filterLink('error', task.error.name)}<small
              >${task.error.message}</small
            >`,
      ],
    ]),
  );

export const callerCard = ({ subject, roles, tenant, correlationId }) =>
  card(
    'Caller',
    facts([
      ['Subject', subject ?? 'Nobody was signed in'],
      ['Roles', roles?.join(', ')],
      ['Tenant', filterLink('tenant', tenant)],
      ['Correlation id', filterLink('correlationId', correlationId)],
    ]),
  );

export const actionsCard = (actions = []) =>
  actions.length === 0
    ? nothing
    : card(
        'Who acted',
        facts(
          actions.map(({ action, by, at, onBatch }) => [
            DEEDS[action],
            html`by ${actor(by)}${onBatch ? ', for its whole batch' : ''}<small
                >${dateTime(at)} (${relative(at)})</small
              >`,
          ]),
        ),
      );
