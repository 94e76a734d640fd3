import { shownJson } from './shown.js';

/** Characters that are stored as they are shown, and whose lower case is the same in JavaScript, SQL and Lua. */
const STABLE_RUN = /[a-z0-9_.@\-\p{Lo}]+/gu;
/** What a stable run inside a time such as `2030-01-31t12:00:00.000z` looks like. */
const PART_OF_A_TIME = /^(?!.*\d{5})[\d.tz-]+$/;
/** A `Date` is stored as a number under this key, but is shown as text. */
const DATE_KEY = '$date';

/**
 * Finds a piece of text in payloads, in any letter case. The text is compared with the payload as operators
 * see it, so it never matches a secret that is struck out. Only this process can strike secrets out, so the
 * queue's server just narrows the search, by `pieces`.
 */
export class TextSearch {
  /** A stored payload can match only if its lower case has one of these. Empty if any payload can match. */
  readonly pieces: string[];
  private readonly forms: string[];

  constructor(text: string) {
    const typed = lowerCase(text);
    this.forms = [
      typed,
      // A quote or a line break inside a value is escaped in JSON.
      JSON.stringify(typed).slice(1, -1),
      // The console indents a payload, so text that is copied from there has spaces that the JSON lacks.
      typed.replaceAll('": ', '":').replace(/\s*\n\s*/g, ''),
    ];
    // The lower case of the Turkish "İ" has an "i", which the stored text lacks. So that letter ends a run.
    const runs = lowerCase(text.replaceAll('İ', ' ')).match(STABLE_RUN) ?? [];
    const [longest] = [...runs].sort((a, b) => b.length - a.length);
    if (!longest) this.pieces = [];
    else if (PART_OF_A_TIME.test(longest)) this.pieces = [longest, DATE_KEY];
    else this.pieces = [longest];
  }

  matches(storedPayload: string): boolean {
    const shown = lowerCase(shownJson(storedPayload));
    return this.forms.some((form) => shown.includes(form));
  }
}

/** Greek "Σ" becomes "ς" at the end of a word and "σ" elsewhere. The searched text may end inside a word, so both count as one letter. */
function lowerCase(text: string): string {
  return text.toLowerCase().replaceAll('ς', 'σ');
}
