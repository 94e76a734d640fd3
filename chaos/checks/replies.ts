import type { Findings } from '../evidence.js';
import type { Ledger } from '../ledger.js';

export function checkReplies({ orders }: Ledger): Findings {
  return {
    'An order was refused with another status than 503': orders.flatMap(
      ({ name, during, wrongStatus }) =>
        wrongStatus ? `${name} (during "${during}"): ${wrongStatus}` : [],
    ),
  };
}
