import { setTimeout as delay } from 'node:timers/promises';
import { request } from 'undici';
import { CALLERS, type Fleet } from './fleet.js';
import type { Order, Outcome } from './ledger.js';
import { Random } from './random.js';

const KINDS = [
  'plain',
  'plain',
  'plain',
  'keyed',
  'keyed',
  'bulk',
  'transaction',
  'rollback',
] as const;
const SIZES = { plain: 1, keyed: 1, bulk: 10, transaction: 3, rollback: 2 };
const MAX_OPEN_ORDERS = 64;
const TIMEOUT_MS = 10_000;
const SETTLE_MS = 60_000;

/** The application's callers. They write all that they ask and hear in the ledger. */
export class Client {
  private turn = 0;

  constructor(
    private readonly fleet: Fleet,
    private readonly seed: string,
  ) {}

  /** Places orders at a steady pace, until `fault` is over and `tasks` more are acknowledged. */
  async load(
    during: string,
    tasks: number,
    fault: Promise<unknown>,
  ): Promise<void> {
    const open = new Set<Promise<void>>();
    const giveUpAt = Date.now() + SETTLE_MS;
    let over = false;
    let acknowledged = 0;
    const end = () => (over = true);
    fault.then(end, end);
    while ((!over || acknowledged < tasks) && Date.now() < giveUpAt) {
      const order = this.draw(during);
      const placing: Promise<void> = this.place(order).then(() => {
        acknowledged += order.receipts.at(0)?.length ?? 0;
        open.delete(placing);
      });
      open.add(placing);
      if (open.size >= MAX_OPEN_ORDERS) await Promise.race(open);
      await delay(acknowledged < tasks ? 10_000 / tasks : 100);
    }
    await Promise.all([fault, ...open]);
    if (acknowledged < tasks)
      throw new Error(
        `Only ${acknowledged} of ${tasks} tasks were acknowledged after "${during}"`,
      );
  }

  /** Has a task acknowledged, and removes it from the queue before it is due. */
  async loseOne(): Promise<void> {
    const order = Object.assign(this.draw('a removal on purpose', 'plain'), {
      delayMs: 60_000,
    });
    await this.place(order);
    await this.send(order, 'DELETE', `/orders/tasks/${order.receipts[0][0]}`);
  }

  /** Asks after the acknowledged tasks until none is queued or running, for a minute at most. */
  async settle(): Promise<void> {
    const { tasks, outcomes } = this.fleet.ledger;
    const isOpen = ({ id, label }: (typeof tasks)[number]) =>
      id &&
      ['queued', 'running'].includes(outcomes.get(label)?.state ?? 'queued');
    let giveUpAt: number | undefined;
    while (tasks.some(isOpen) && Date.now() < (giveUpAt ?? Infinity)) {
      const open = tasks.filter(isOpen).values();
      const ask = async () => {
        for (const { id, label, order } of open) {
          const { status, text } = await this.send(
            order,
            'GET',
            `/v1/tasks/${id}`,
          );
          if (!status) return;
          if (status === 200) outcomes.set(label, JSON.parse(text) as Outcome);
          if (status === 404) outcomes.set(label, { state: 'missing' });
        }
      };
      await Promise.all(Array.from({ length: 8 }, ask));
      giveUpAt ??= Date.now() + SETTLE_MS;
      await delay(250);
    }
  }

  private draw(during: string, only?: Order['kind']): Order {
    const { orders } = this.fleet.ledger;
    const name = `order-${orders.length}`;
    const random = new Random(`${this.seed}/${name}`);
    const kind = only ?? random.pick(KINDS);
    const order: Order = {
      name,
      kind,
      delayMs: random.below(10) === 0 ? random.below(2000) : 0,
      work: Array.from({ length: SIZES[kind] }, (_, index) => ({
        label: `${name}.${index}`,
        takesMs: random.below(4) === 0 ? random.below(600) : 0,
      })),
      subject: random.pick(CALLERS),
      during,
      receipts: [],
    };
    orders.push(order);
    return order;
  }

  /** A keyed order goes to both API processes at once, and then once more. */
  private async place(order: Order): Promise<void> {
    const { name, kind, delayMs, work } = order;
    const post = async () => {
      const { status, text } = await this.send(order, 'POST', '/orders', {
        name,
        kind,
        delayMs,
        work,
      });
      if (status === 201) order.receipts.push(JSON.parse(text));
      order.status = status;
    };
    if (kind === 'keyed') await Promise.all([post(), post()]);
    await post();
  }

  /** Without a reply there is no `status`. */
  private async send(
    { subject, name }: Order,
    method: string,
    path: string,
    body?: object,
  ): Promise<{ status?: number; text: string }> {
    const up = this.fleet.apis.filter(({ port }) => port > 0);
    if (up.length === 0) return { text: '' };
    const { port } = up[this.turn++ % up.length];
    try {
      const reply = await request(`http://127.0.0.1:${port}${path}`, {
        method,
        headers: {
          'x-api-key': subject,
          'x-request-id': name,
          'content-type': 'application/json',
        },
        body: JSON.stringify(body),
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      return { status: reply.statusCode, text: await reply.body.text() };
    } catch {
      return { text: '' };
    }
  }
}
