import { setImmediate } from 'node:timers/promises';
import { detached } from '../../scope/index.js';

/**
 * Lets the calls of one turn of the event loop share a statement. The returned function takes one item,
 * and resolves with what `send` gives for all the items of that turn. `send` runs outside any transaction.
 */
export function gathered<Item, Reply>(
  send: (items: Item[]) => Promise<Reply>,
): (item: Item) => Promise<Reply> {
  let next: { items: Item[]; reply: Promise<Reply> } | undefined;
  return (item) => {
    if (!next) {
      const items: Item[] = [];
      const reply = detached(async () => {
        await setImmediate();
        next = undefined;
        return send(items);
      });
      next = { items, reply };
    }
    next.items.push(item);
    return next.reply;
  };
}
