import type { OrderDto } from './app/orders.controller.js';
import type { Random } from './random.js';

/** Each kind of order, with the number of tasks that it asks for. */
const SIZES = {
  plain: 1,
  idempotent: 1,
  bulk: 40,
  transaction: 3,
  rollback: 2,
  serial: 4,
  limited: 10,
  edit: 1,
  chain: 3,
  batch: 20,
  stubborn: 2,
  checkout: 4,
  tagged: 3,
  unique: 1,
  expiring: 2,
  deletable: 2,
  metered: 8,
};
export type Kind = keyof typeof SIZES;

/** So many of an order's tasks, the first, call the upstream and write a row. */
const WITH_EFFECTS = 5;

/** The tasks that one key may have under way. */
export const LIMITS = { serial: 1, limited: 3, edit: 1, stubborn: 1 };

export const EXPIRES_AFTER_MS = 2000;
/** What the whole fleet may send for one metered order. */
export const RATE_LIMIT = { max: 2, perMs: 400 };

/** These kinds cost more than their few tasks, so they take turns at every fifth order. */
export const RARE_KINDS: Kind[] = [
  'tagged',
  'unique',
  'expiring',
  'deletable',
  'metered',
];
const RARE_EVERY = 5;

/** Orders that have to meet others of their key come more often. Only a fault places stubborn ones. */
const KINDS = (
  [...Object.keys(SIZES), 'serial', 'edit', 'edit'] as Kind[]
).filter((kind) => kind !== 'stubborn' && !RARE_KINDS.includes(kind));
/** An order of these kinds shares its key with no other order. */
const WITH_OWN_KEY: Kind[] = ['stubborn', 'expiring', 'deletable', 'metered'];
const NEVER_DOOMED: Kind[] = ['edit', 'unique', ...WITH_OWN_KEY];
/** So many orders in a row share their keys. Then those rest, and each has a last task. */
const ORDERS_PER_KEY = 50;

/** One request for tasks, and what became of it. Its `name` is sent as the correlation id. */
export interface Order extends OrderDto {
  subject: string;
  /** The fault during which it was placed. */
  during: string;
  sentAt: number;
  /** `Infinity` without one: it may then take effect at any time. */
  acknowledgedAt: number;
  /** Of the last reply. A lost connection or a timeout has none. */
  status?: number;
  /** Of a refusal that did not have the status of an outage. */
  wrongStatus?: number;
  /** The task ids of each acknowledgement. Only an idempotent order has several. */
  receipts: string[][];
  /** Whether the last acknowledgement named an earlier task. */
  repeated?: boolean;
}

/** `scale` multiplies the size of the large orders. */
export function drawOrder(
  number: number,
  random: Random,
  scale: number,
  kind = drawKind(number, random),
): OrderDto {
  const name = `order-${number}`;
  const key = WITH_OWN_KEY.includes(kind)
    ? name
    : `${kind}-${Math.floor(number / ORDERS_PER_KEY)}`;
  const isLarge = SIZES[kind] > WITH_EFFECTS && kind !== 'metered';
  const length = SIZES[kind] * (isLarge ? scale : 1);
  return {
    name,
    kind,
    delayMs: random.below(10) === 0 ? random.below(2000) : 0,
    work: Array.from({ length }, (_, index) => {
      const hasEffects = index < WITH_EFFECTS && kind !== 'metered';
      const takesMs =
        random.below(4) === 0 ? random.below(hasEffects ? 600 : 40) : 0;
      return { label: `${name}.${index}`, key, takesMs, hasEffects };
    }),
  };
}

function drawKind(number: number, random: Random): Kind {
  return number % RARE_EVERY === 0
    ? RARE_KINDS[(number / RARE_EVERY) % RARE_KINDS.length]
    : random.pick(KINDS);
}

/** The labels that the upstream is to refuse, so that their tasks fail for good. */
export function drawDoomed({ kind, work }: OrderDto, random: Random): string[] {
  if (kind === 'checkout') return [random.pick(work).label];
  if (NEVER_DOOMED.includes(kind) || random.below(4) > 0) return [];
  return [random.pick(work.slice(0, WITH_EFFECTS)).label];
}
