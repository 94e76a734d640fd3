import { strikeOut } from '../../common/index.js';
import { fromStoredError, withoutMiddle } from '../storage/stored-error.js';

/** A cause must fit in a filter. */
const MAX_CAUSE_LENGTH = 250;
/** Only so much of a message is looked at, since a search may go through 100,000 of them. */
const MAX_READ_LENGTH = 1000;

/** What varies between failures that have the same cause. */
const VARYING = [
  // The values of a failed query, as Drizzle lists them.
  /(?<=\nparams: ).*?(?=: |$)/gs,
  // An email address.
  /(?<![\p{Script=Latin}\d_.+'-])[\p{Script=Latin}\d_.+'-]+@[\p{Script=Latin}\d.-]*[a-z]/gu,
  // The names in a date, as in "Tue Jan 01 2030" and "Tue, 01 Jan 2030".
  /\b(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun),? (?:\d\d )?[A-Z][a-z]{2}(?= \d)/g,
  // A word with a digit. Only ASCII counts as part of the word, because Chinese has no spaces between words.
  /(?<![\w-])(?=[\w-]*\d)[\w-]+/g,
  // An id such as `cus_NffrFeUf` that happens to have no digit.
  /\b[a-z]+_(?=[a-z]*[A-Z])[A-Za-z]{8,}\b/g,
];
/** The parts of a decimal, a time or an address, and the items of a list. */
const SEVERAL = /#(?:[.,:/ ]{1,2}#)+/g;

/**
 * A stored error's message with `#` in place of its ids and numbers, so that "Order 17 has no address" and
 * "Order 4711 has no address" have the same cause.
 */
export function causeOf(storedError: string): string {
  const { message } = fromStoredError(storedError);
  const read = withoutMiddle(strikeOut(message), MAX_READ_LENGTH);
  const cause = VARYING.reduce((text, part) => text.replace(part, '#'), read)
    .replace(/\s+/g, ' ')
    .replace(SEVERAL, '#')
    .trim();
  return withoutMiddle(cause, MAX_CAUSE_LENGTH) || '(no message)';
}
