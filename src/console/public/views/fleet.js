// The overview's cards for processes and HTTP clients.
import { duration, number, plural } from '../format.js';
import { html, nothing, repeat } from '../lit.js';
import {
  badge,
  card,
  count,
  empty,
  LOADING,
  NONE,
  table,
  time,
  toneOfResult,
} from '../parts.js';

const ROLES = { all: 'API and worker', api: 'API', worker: 'Worker' };

export const isWorking = ({ consumer, silent }) =>
  consumer === 'running' && !silent;

function processState({ silent, seenAt, stopping, consumer }) {
  if (silent)
    return html`${badge('silent', 'bad')}<small>seen ${time(seenAt)}</small>`;
  if (stopping) return badge('stopping', 'warn');
  return consumer === 'stopped'
    ? badge('takes no tasks', 'bad')
    : badge('live', 'good');
}

const PROCESS_COLUMNS = [
  {
    title: 'Process',
    kind: 'lead',
    cell: ({ host, pid, role, queues }) =>
      html`${host}<small title="Queues: ${queues.join(', ')}"
          >${ROLES[role]} · pid ${pid}</small
        >`,
  },
  { title: 'State', cell: processState },
  { title: 'Started', cell: ({ startedAt }) => time(startedAt) },
  {
    title: 'Attempts',
    kind: 'number',
    cell: ({ consumer, attempts }) =>
      consumer === 'off' ? NONE : count(attempts),
  },
  {
    title: 'Memory',
    kind: 'number',
    cell: ({ memoryBytes }) =>
      `${number(Math.round(memoryBytes / 2 ** 20))} MiB`,
  },
];

export const processesCard = (processes) =>
  card(
    'Processes',
    table(
      processes,
      ({ id }) => id,
      PROCESS_COLUMNS,
      'No process has reported yet.',
    ),
    processes &&
      html`<small
        >${plural(processes.filter(isWorking).length, 'live worker')}</small
      >`,
  );

/** Each process has its own breaker for a client. The badge shows the worst state, and how many have it. */
function breaker({ closed, open, 'half-open': halfOpen }) {
  const of = `of ${closed + halfOpen + open}`;
  if (open) return badge(`open in ${open} ${of}`, 'bad');
  return halfOpen
    ? badge(`half-open in ${halfOpen} ${of}`, 'warn')
    : badge('closed', 'good');
}

const CALL_COLUMNS = [
  {
    title: 'Call',
    kind: 'lead',
    cell: ({ method, route, host }) =>
      html`<code>${method} ${route}</code><small>${host}</small>`,
  },
  {
    title: 'Result',
    cell: ({ result }) =>
      html`<span class=${toneOfResult(result)}>${result}</span>`,
  },
  {
    title: 'Took',
    kind: 'number',
    cell: ({ durationMs }) => duration(durationMs),
  },
  { title: 'When', cell: ({ at }) => time(at) },
];

function client({ name, breakers, calls, recent }) {
  const total = Object.values(calls).reduce((a, b) => a + b, 0);
  const failed = (calls['5xx'] ?? 0) + (calls.error ?? 0);
  return html`<details class="client">
    <summary>
      <span>
        <strong>${name}</strong>
        <small>
          ${plural(total, 'call')} in the last
          hour${failed ? html`, <span class="bad">${number(failed)} failed</span>` : nothing}${calls['4xx'] ? `, ${number(calls['4xx'])} with 4xx` : nothing}
        </small>
      </span>
      <span class="ticks" aria-hidden="true"
        >${recent.toReversed().map(({ result }) => html`<i class=${toneOfResult(result)}></i>`)}</span
      >
      ${breaker(breakers)}
    </summary>
    ${table(recent, (_, index) => index, CALL_COLUMNS, 'No live process has called it.')}
  </details>`;
}

export const clientsCard = (clients) =>
  card(
    'Clients',
    !clients
      ? LOADING
      : clients.length > 0
        ? repeat(clients, ({ name }) => name, client)
        : empty('There are no HTTP clients.'),
    html`<small>Last calls and breaker</small>`,
  );
