// A task's attempts on a time line: a bar for each, and the gaps between them are its waits.
import { now } from '../api.js';
import { clock, duration, number } from '../format.js';
import { html, nothing, repeat } from '../lit.js';
import { badge, card, empty } from '../parts.js';

export function attemptsCard({ history, state, attempts }) {
  if (history.length === 0)
    return card('Attempts', empty('It has not run yet.'));
  const runs = history.map((record, index) => {
    const running =
      state === 'running' && !record.error && index === history.length - 1;
    const start = record.startedAt ? Date.parse(record.startedAt) : undefined;
    const ms =
      record.durationMs ?? (running && start ? Math.max(0, now() - start) : 0);
    return {
      ...record,
      start,
      ms,
      outcome: record.error ? 'failed' : running ? 'running' : 'succeeded',
    };
  });
  const timed = runs.filter(({ start }) => start);
  const from = Math.min(...timed.map(({ start }) => start));
  const spanMs = Math.max(
    1,
    ...timed.map(({ start, ms }) => start + ms - from),
  );
  const percent = (ms) => (100 * ms) / spanMs;
  const lastFailed = runs.findLast(({ error }) => error);

  const row = (run) => {
    const { attempt, start, ms, outcome, error, stack } = run;
    return html`<li>
      <div class="run">
        <strong>${attempt ? `#${attempt}` : 'Earlier'}</strong>
        ${badge(outcome)}
        <span class="track">
          ${start ? html`<i class=${outcome} style="--from: ${percent(start - from)}%; --width: ${percent(ms)}%"></i>` : nothing}
        </span>
        <small>${start ? `${clock(start)} · ${duration(ms)}` : nothing}</small>
      </div>
      ${
        error
          ? html`<details ?open=${run === lastFailed && state === 'failed'}>
              <summary>
                <code class="bad">${error.name}</code> ${error.message}
              </summary>
              <pre tabindex="0">${stack ?? 'It has no stack.'}</pre>
            </details>`
          : nothing
      }
    </li>`;
  };
  return card(
    'Attempts',
    html`<ol class="attempts">
      ${repeat(runs, ({ start }, index) => start ?? index, row)}
    </ol>`,
    html`<small>
      ${attempts > runs.length ? `The last ${runs.length} of ${number(attempts)}` : nothing}
      ${timed.length > 1 ? `over ${duration(spanMs)}` : nothing}
    </small>`,
  );
}
