import { setTimeout as delay } from 'node:timers/promises';
import type { Api } from './api.js';
import { now } from './clock.js';
import { CALLERS } from './fleet.js';
import type { Ledger } from './ledger.js';
import { drawDoomed, drawOrder, type Kind, type Order } from './orders.js';
import { Random } from './random.js';
import { untilNone } from './until.js';

const MAX_OPEN_ORDERS = 32;
const SLOWEST_PACE_MS = 200;
/** An order has about seven tasks, so this spreads a fault's tasks over about six seconds. */
const SPREAD_MS = 40_000;

/** The application's callers. They write all that they ask and hear in the ledger. */
export class Client {
  /** Merged edits have one id, and count as one task. */
  private readonly edits = new Set<string>();
  private acknowledged = 0;

  constructor(
    private readonly api: Api,
    private readonly ledger: Ledger,
    private readonly seed: string,
  ) {}

  /** Places orders at a steady pace, until `fault` is over and `tasks` more are acknowledged. */
  async load(
    during: string,
    tasks: number,
    fault: Promise<unknown>,
  ): Promise<void> {
    const goal = this.acknowledged + tasks;
    const left = () => goal - this.acknowledged;
    const open = new Set<Promise<unknown>>();
    const reached = fault.then(() => untilNone(left));
    let over = false;
    const end = () => (over = true);
    reached.then(end, end);
    while (!over) {
      const placing: Promise<unknown> = this.place(this.draw(during)).then(() =>
        open.delete(placing),
      );
      open.add(placing);
      if (open.size >= MAX_OPEN_ORDERS) await Promise.race(open);
      await delay(
        Math.min(SLOWEST_PACE_MS, left() > 0 ? SPREAD_MS / tasks : Infinity),
      );
    }
    await Promise.all(open);
    if (!(await reached))
      throw new Error(`No task is acknowledged any more after "${during}"`);
  }

  /** Has a task acknowledged, and removes it from the queue before it is due. */
  async loseOne(): Promise<void> {
    const order = this.draw('a removal on purpose', 'plain');
    await this.place(Object.assign(order, { delayMs: 600_000 }));
    await this.api.insist('DELETE', `/outcomes/${order.receipts[0][0]}`);
  }

  private draw(during: string, only?: Kind): Order {
    const { orders, doomed } = this.ledger;
    const random = new Random(`${this.seed}/${orders.length}`);
    const order: Order = {
      ...drawOrder(orders.length, random, only),
      subject: random.pick(CALLERS),
      during,
      sentAt: now(),
      acknowledgedAt: Infinity,
      receipts: [],
    };
    for (const label of drawDoomed(order, random)) doomed.add(label);
    orders.push(order);
    return order;
  }

  /** An idempotent order goes to both API processes at once, and then once more. */
  private async place(order: Order): Promise<void> {
    if (order.kind === 'idempotent')
      await Promise.all([this.post(order), this.post(order)]);
    await this.post(order);
    const [ids = []] = order.receipts;
    if (this.edits.has(ids[0])) return;
    if (order.kind === 'edit' && ids.length > 0) this.edits.add(ids[0]);
    this.acknowledged += ids.length;
  }

  private async post(order: Order): Promise<void> {
    const { name, kind, delayMs, work, subject } = order;
    const { status, text } = await this.api.send('POST', '/orders', {
      body: { name, kind, delayMs, work },
      subject,
      correlationId: name,
    });
    order.status = status;
    if (status !== 201) return;
    order.receipts.push(JSON.parse(text));
    order.acknowledgedAt = now();
  }
}
