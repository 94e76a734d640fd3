// A task's attempts. Each has a bar on a shared time axis, so the gaps between the bars are the waits.
import { now } from '../api.js';
import { clock, duration, number } from '../format.js';
import { html, nothing, repeat } from '../lit.js';
import { badge, card, empty } from '../parts.js';
import { timelineOf } from './timeline.js';

/** Of an attempt that an earlier release recorded, only the stack is known. */
function outcomeOf({ error, stack }, state) {
  if (error?.name === 'TaskCancelledError') return 'cancelled';
  return error || stack ? 'failed' : state;
}

export function attemptsCard({ history, state, attempts }) {
  if (history.length === 0)
    return card('Attempts', empty('No attempt has ended yet.'));
  const runs = history.map((record) => {
    const outcome = outcomeOf(record, state);
    const start = record.startedAt ? Date.parse(record.startedAt) : undefined;
    const ms = record.durationMs ?? (start ? Math.max(0, now() - start) : 0);
    return { ...record, start, ms, outcome };
  });
  const timed = runs.filter(({ start }) => start);
  const from = Math.min(...timed.map(({ start }) => start));
  const spanMs = Math.max(
    1,
    ...timed.map(({ start, ms }) => start + ms - from),
  );
  const percent = (ms) => (100 * ms) / spanMs;
  const lastFailed = runs.findLast(({ outcome }) => outcome === 'failed');

  const row = (run) => {
    const { attempt, start, ms, outcome, error, stack, worker } = run;
    return html`<li>
      <div class="run">
        <strong>${attempt ? `#${attempt}` : 'Earlier'}</strong>
        ${badge(outcome)}
        <span class="track">
          ${start ? html`<i class=${outcome} style="--from: ${percent(start - from)}%; --width: ${percent(ms)}%"></i>` : nothing}
        </span>
        <small>${start ? `${clock(start)} · ${duration(ms)}` : nothing}</small>
      </div>
      ${worker ? html`<p><small>Worker: ${worker}</small></p>` : nothing}
      ${
        error || stack
          ? html`<details ?open=${run === lastFailed && state !== 'succeeded'}>
              <summary>
                <code class="bad">${error?.name ?? 'Error'}</code>
                ${error?.message}
              </summary>
              ${timelineOf(run)}
              ${stack ? html`<pre tabindex="0" aria-label="Stack">${stack}</pre>` : nothing}
            </details>`
          : nothing
      }
    </li>`;
  };
  return card(
    'Attempts',
    html`<ol class="rows">
      ${repeat(runs, ({ start }, index) => start ?? index, row)}
    </ol>`,
    html`<small>
      ${attempts > runs.length ? `The last ${runs.length} of ${number(attempts)}` : nothing}
      ${timed.length > 1 ? `over ${duration(spanMs)}` : nothing}
    </small>`,
  );
}
