// The messages in the corner that say what came of an action.
import { html, nothing, repeat } from './lit.js';
import { redraw } from './live.js';

const MAX_NOTICES = 4;
const FADE_MS = 10_000;

/** The oldest comes first. */
const notices = new Set();

/** Shows a notice, and returns a function that changes it. Only good news fades by itself. */
export function notify(first) {
  const notice = {};
  notices.add(notice);
  if (notices.size > MAX_NOTICES) notices.delete([...notices][0]);
  const change = (content) => {
    notice.content = content;
    if (content.tone === 'good') setTimeout(() => dismiss(notice), FADE_MS);
    redraw();
  };
  change(first);
  return change;
}

function dismiss(notice) {
  notices.delete(notice);
  redraw();
}

export const noticesView = () =>
  html` <div class="notices" role="status">
    ${repeat(
      notices,
      (notice) => notice,
      (notice) => {
        const { tone, text, href, extra } = notice.content;
        return html`<div class="notice ${tone}">
          <p>${text} ${href ? html`<a href=${href}>Show</a>` : nothing}</p>
          <button aria-label="Dismiss" @click=${() => dismiss(notice)}>
            ×
          </button>
          ${extra}
        </div>`;
      },
    )}
  </div>`;
