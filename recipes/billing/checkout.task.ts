import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { z } from 'zod';

const order = z.object({ orderId: z.string(), cents: z.int().positive() });
const payment = z.object({ paymentId: z.string() });
export type Payment = z.infer<typeof payment>;

/** Your client of the payment provider. */
export abstract class Payments {
  /** Moves no money yet. */
  abstract open(cents: number, idempotencyKey: string): Promise<Payment>;
  abstract charge(payment: Payment, idempotencyKey: string): Promise<void>;
  /** Refunds a payment that was charged, and closes one that was not. */
  abstract reverse(payment: Payment, idempotencyKey: string): Promise<void>;
}

/** Your own service, which writes to the application's database. */
export abstract class Orders {
  abstract fulfil(orderId: string, payment: Payment): Promise<void>;
  /** Takes back the order of this payment, if there is one. */
  abstract revoke(payment: Payment): Promise<void>;
}

@Task({
  name: 'checkout.refund',
  payload: payment,
  access: 'admin',
  attempts: 30,
})
export class RefundTask {
  constructor(
    private readonly payments: Payments,
    private readonly orders: Orders,
  ) {}

  async run(payment: Payment, task: TaskContext): Promise<void> {
    await this.orders.revoke(payment);
    await this.payments.reverse(payment, task.id);
  }
}

@Task({ name: 'checkout', payload: order })
export class CheckoutTask {
  constructor(
    private readonly payments: Payments,
    private readonly orders: Orders,
  ) {}

  async run(
    { orderId, cents }: z.infer<typeof order>,
    task: TaskContext,
  ): Promise<Payment> {
    const payment = await task.step(
      'open',
      ({ idempotencyKey }) => this.payments.open(cents, idempotencyKey),
      { undo: RefundTask },
    );
    await task.step('charge', ({ idempotencyKey }) =>
      this.payments.charge(payment, idempotencyKey),
    );
    await task.step('fulfil', () => this.orders.fulfil(orderId, payment), {
      transaction: true,
    });
    return payment;
  }
}
