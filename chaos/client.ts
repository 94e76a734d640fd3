import { setTimeout as delay } from 'node:timers/promises';
import type { Api } from './api.js';
import type { Receipt } from './app/orders.controller.js';
import { KEY_CALLERS, SESSION_CALLERS } from './callers.js';
import { now } from './clock.js';
import type { Deleter } from './deleter.js';
import type { Ledger } from './ledger.js';
import { drawDoomed, drawOrder, type Kind, type Order } from './orders.js';
import { Random } from './random.js';
import { untilNone } from './until.js';

/** A short run presses less hard, because its two fleets share the machine. */
export const PACES = {
  full: { maxOpenOrders: 64, slowestMs: 100 },
  short: { maxOpenOrders: 16, slowestMs: 200 },
};
/** The time over which a fault's share of the tasks is spread. */
const SPREAD_MS = 6000;
/** A caller's rest after a 503 or no reply. */
const BACK_OFF_MS = 500;
/** A checkout that has not charged by then is cancelled where it waits. */
const CHARGE_WAIT_MS = 5000;
/** A cancel follows the charge by up to so long, and so may meet any later step or come too late. */
const CANCEL_SPREAD_MS = 1200;

/** The application's callers. They write all that they ask and hear in the ledger. */
export class Client {
  /** Merged edits have one id, and count as one task. */
  private readonly edits = new Set<string>();
  private readonly cancels: Promise<void>[] = [];
  private acknowledged = 0;
  private goal = 0;
  /** The name of the fault that is under way. */
  private during = 'the start';

  constructor(
    private readonly api: Api,
    private readonly ledger: Ledger,
    private readonly deleter: Deleter,
    private readonly seed: string,
    private readonly scale: number,
    private readonly pace: typeof PACES.full,
  ) {}

  /** Places orders at a steady pace, until `fault` is over and its share of `tasks` is acknowledged. */
  async load(
    during: string,
    tasks: number,
    fault: Promise<unknown>,
  ): Promise<void> {
    this.during = during;
    this.goal += tasks;
    const { maxOpenOrders, slowestMs } = this.pace;
    const left = () => this.goal - this.acknowledged;
    const open = new Set<Promise<unknown>>();
    const reached = fault.then(() => untilNone(left));
    let over = false;
    const end = () => (over = true);
    reached.then(end, end);
    while (!over) {
      const order = this.draw();
      const placing: Promise<unknown> = this.place(order).then(() =>
        open.delete(placing),
      );
      open.add(placing);
      if (open.size >= maxOpenOrders) await Promise.race(open);
      const paceMs = (SPREAD_MS * order.work.length) / tasks;
      await delay(left() > 0 ? Math.min(paceMs, slowestMs) : slowestMs);
    }
    await Promise.all(open);
    await Promise.all(this.cancels.splice(0));
    if (!(await reached))
      throw new Error(`No task is acknowledged any more after "${during}"`);
  }

  /** Has a task acknowledged, and removes it from the queue before it is due. */
  async loseOne(): Promise<void> {
    this.during = 'a removal on purpose';
    const { receipts } = await this.placeUntilAcknowledged('plain', 600_000);
    await this.api.insist('DELETE', `/outcomes/${receipts[0][0]}`);
  }

  /** Places orders of one kind until one is acknowledged, and resolves with that one. */
  async placeUntilAcknowledged(kind: Kind, delayMs = 0): Promise<Order> {
    // A request can fail after a fault, or on a connection that was closed while the checks held the thread.
    for (let tries = 0; tries < 40; tries++) {
      const order = Object.assign(this.draw(kind), { delayMs });
      await this.place(order);
      if (order.receipts.length > 0) return order;
    }
    throw new Error(`No ${kind} order was acknowledged`);
  }

  private draw(only?: Kind): Order {
    const { orders, doomed } = this.ledger;
    const random = new Random(`${this.seed}/${orders.length}`);
    const drawn = drawOrder(orders.length, random, this.scale, only);
    const order: Order = Object.assign(drawn, {
      // A session needs the database. API keys let half of the orders reach the queue without it.
      subject: random.pick(random.pick([KEY_CALLERS, SESSION_CALLERS])),
      during: this.during,
      sentAt: now(),
      acknowledgedAt: Infinity,
      receipts: [],
    });
    for (const label of drawDoomed(order, random)) doomed.add(label);
    orders.push(order);
    return order;
  }

  /** An idempotent order goes to both API processes at once, and then once more. */
  private async place(order: Order): Promise<void> {
    if (order.kind === 'idempotent')
      await Promise.all([this.post(order), this.post(order)]);
    if (order.kind === 'unique') return this.race(order);
    await this.post(order);
    const [ids = []] = order.receipts;
    if (this.edits.has(ids[0])) return;
    if (order.kind === 'edit' && ids.length > 0) this.edits.add(ids[0]);
    this.acknowledged += ids.length;
    if (order.kind === 'checkout' && ids.length > 0)
      this.cancels.push(this.cancelOne(order));
    if (order.kind === 'deletable' && ids.length > 0)
      void this.deleter.delete(order.work[0].label, ids[0]);
  }

  /** Sends the order to one API process, and a rival with the same key to the other. */
  private async race(order: Order): Promise<void> {
    const rival = this.draw('unique');
    rival.work[0].key = order.work[0].key;
    await Promise.all([this.post(order), this.post(rival)]);
    for (const { receipts, repeated } of [order, rival])
      if (!repeated) this.acknowledged += receipts.length;
  }

  /** Sends one cancel for one of the order's checkouts. A fault may swallow it. */
  private async cancelOne({
    name,
    work,
    receipts,
    subject,
  }: Order): Promise<void> {
    const random = new Random(`${this.seed}/${name}/cancel`);
    const index = random.below(work.length);
    const { label } = work[index];
    const hasCharged = () =>
      this.ledger.payments.some((payment) => payment.label === label);
    const giveUpAt = now() + CHARGE_WAIT_MS;
    while (!hasCharged() && now() < giveUpAt) await delay(20);
    await delay(random.pick([0, random.below(CANCEL_SPREAD_MS)]));
    this.ledger.cancels.add(label);
    await this.api.send('POST', `/v1/tasks/${receipts[0][index]}/cancel`, {
      subject,
    });
  }

  private async post(order: Order): Promise<void> {
    const { name, kind, delayMs, work, subject } = order;
    const { status, text } = await this.api.send('POST', '/orders', {
      body: { name, kind, delayMs, work },
      subject,
      correlationId: name,
    });
    order.status = status;
    if (status === 418) return;
    if (status && status !== 201 && status !== 503) order.wrongStatus = status;
    if (status !== 201) return delay(BACK_OFF_MS);
    const { ids, repeated }: Receipt = JSON.parse(text);
    order.receipts.push(ids);
    order.repeated = repeated;
    order.acknowledgedAt = now();
  }
}
