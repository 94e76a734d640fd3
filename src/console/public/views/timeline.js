// What a failed attempt did: its log lines and its outbound calls, in the order in which they happened.
import { dateTime, duration, number, preciseClock } from '../format.js';
import { html, nothing } from '../lit.js';
import { toneOfResult } from '../parts.js';

const LEVEL_TONES = { warn: 'warn', error: 'bad', fatal: 'bad' };

const logLine = ({ level, context, message }) =>
  html`<span class=${LEVEL_TONES[level] ?? 'faint'}>${level}</span>
    <p>
      ${context ? html`<span class="faint">${context}</span>` : nothing}
      <span class="text">${message}</span>
    </p>`;

function call({ client, method, route, status, error, reply, durationMs }) {
  // A gRPC call that succeeded has neither a status nor an error.
  const result = String(status ?? error ?? 'OK');
  return html`<span class="busy">call</span>
    <p>
      <span class="faint">${client}</span> ${method} ${route}
      <span class=${toneOfResult(result)}>${result}</span>
      <span class="faint">in ${duration(durationMs)}</span>
      ${reply ? html`<br /><span class="text">${reply}</span>` : nothing}
    </p>`;
}

const entry = (happened) =>
  html`<li>
    <time title=${dateTime(happened.at)}>${preciseClock(happened.at)}</time>
    ${happened.kind === 'call' ? call(happened) : logLine(happened)}
  </li>`;

export function timelineOf({ timeline = [], timelineDropped: dropped }) {
  if (timeline.length === 0)
    return html`<p><small>No log line or call was recorded.</small></p>`;
  return html`${dropped ? html`<p><small>${number(dropped)} earlier ${dropped === 1 ? 'entry was' : 'entries were'} not kept.</small></p>` : nothing}
    <ol class="timeline" aria-label="Log lines and calls">
      ${timeline.map(entry)}
    </ol>`;
}
