import { html, render } from './lit.js';

/** Asks before an action. The focus starts on the safe answer, and returns to where it was. */
export function confirmAction({ question, text, answer, dangerous }) {
  const dialog = document.body.appendChild(document.createElement('dialog'));
  dialog.setAttribute('aria-labelledby', 'question');
  render(
    html`<form method="dialog">
      <h2 id="question">${question}</h2>
      <p>${text}</p>
      <div class="buttons">
        <button autofocus>Go back</button>
        <button value="yes" class=${dangerous ? 'danger' : 'primary'}>
          ${answer}
        </button>
      </div>
    </form>`,
    dialog,
  );
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener('close', () => {
      dialog.remove();
      resolve(dialog.returnValue === 'yes');
    }),
  );
}
