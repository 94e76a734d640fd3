import { Injectable } from '@nestjs/common';
import {
  PermanentTaskError,
  TaskConflictError,
  TaskOperations,
} from '../../src/background-task/index.js';
import { Database } from '../../src/database/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import { eventually } from '../../src/testing/index.js';
import { describeOnBackends } from '../../test/support/backends.js';
import { aborted } from '../../test/support/gate.js';
import {
  as,
  inTransaction,
  marks,
  useTaskApp,
} from '../../test/tasks/task-app.js';
import {
  CheckoutTask,
  Orders,
  Payments,
  RefundTask,
  type Payment,
} from './checkout.task.js';
import { DunningTask, Invoices, stopDunning } from './dunning.task.js';

/** What the provider and the mail server have been asked to do. */
let calls: string[];
/** What happens, once, after the call of that name has had its effect. */
let faults: Record<string, (() => Promise<unknown>) | undefined>;
beforeEach(() => void ([calls, faults] = [[], {}]));

async function call(name: string) {
  calls.push(name);
  const fault = faults[name];
  delete faults[name];
  await fault?.();
}

const payments: Payments = {
  open: (_cents, key) => call('open').then(() => ({ paymentId: key })),
  charge: () => call('charge'),
  reverse: () => call('reverse'),
};

@Injectable()
class Books implements Orders, Invoices {
  constructor(private readonly database: Database) {}

  async fulfil(_orderId: string, { paymentId }: Payment) {
    await this.database.db
      .insertInto('marks')
      .values({ text: `order ${paymentId}` })
      .execute();
    await call('fulfil');
  }

  async revoke({ paymentId }: Payment) {
    await this.database.db
      .deleteFrom('marks')
      .where('text', '=', `order ${paymentId}`)
      .execute();
  }

  async isPaid(invoiceId: number) {
    const rows = await this.database.db
      .selectFrom('marks')
      .select('text')
      .where('text', '=', `paid ${invoiceId}`)
      .execute();
    return rows.length > 0;
  }

  remind(_invoiceId: number, day: number) {
    return call(`day ${day}`);
  }
}

const outage = () => Promise.reject(new Error('Try later'));

describeOnBackends('billing', (backend) => {
  const t = useTaskApp(backend, {
    providers: [
      CheckoutTask,
      RefundTask,
      DunningTask,
      { provide: Payments, useValue: payments },
      { provide: Orders, useClass: Books },
      { provide: Invoices, useClass: Books },
    ],
  });
  beforeEach(() => t.app.get(Database).db.deleteFrom('marks').execute());

  describe('a checkout', () => {
    const checkOut = () =>
      t.app.queue.enqueue(CheckoutTask, { orderId: 'a', cents: 500 });

    it('charges and fulfils once, though an attempt fails', async () => {
      faults.fulfil = outage;
      const { result } = await t.app.tasks.fastForward(await checkOut());
      expect(calls).toEqual(['open', 'charge', 'fulfil', 'fulfil']);
      expect(await marks(t.app)).toEqual([`order ${result?.paymentId}`]);
    });

    it('refunds an order that cannot be fulfilled, and then refuses a retry', async () => {
      faults.fulfil = () => Promise.reject(new PermanentTaskError('Sold out'));
      faults.reverse = outage;
      const task = await t.app.queue.waitFor(await checkOut());
      expect(task.state).toBe('failed');
      await eventually(() =>
        expect(calls).toEqual([
          'open',
          'charge',
          'fulfil',
          'reverse',
          'reverse',
        ]),
      );
      expect(await marks(t.app)).toEqual([]);
      await expect(t.app.queue.retry(task)).rejects.toThrow(TaskConflictError);
    });

    it('refunds a charge whose reply a cancel cut off', async () => {
      faults.charge = () =>
        aborted(t.app.get(CurrentCaller).signal!).then(outage);
      const task = await checkOut();
      await eventually(() => expect(calls).toContain('charge'));
      await t.app.queue.cancel(task);
      await eventually(() =>
        expect(calls).toEqual(['open', 'charge', 'reverse']),
      );
    });
  });

  describe('dunning', () => {
    const dun = (invoiceId: number, subject = 'billing') =>
      as(t.app, { subject }, () =>
        t.app.queue.enqueue(DunningTask, { invoiceId }),
      );

    it('reminds three times, however often it is started', async () => {
      const task = await dun(1);
      expect(await dun(1, 'support')).toMatchObject({
        id: task.id,
        repeated: true,
      });
      faults['day 3'] = outage;
      expect((await t.app.tasks.fastForward(task)).result).toBe('unpaid');
      expect(calls).toEqual(['day 1', 'day 3', 'day 3', 'day 7']);
      await stopDunning(t.app.queue, 1); // a late payment is no error
    });

    it('sleeps until the days 1, 3 and 7', async () => {
      const days = [];
      let trial = await t.app.tasks.run(DunningTask, { invoiceId: 4 });
      while (trial.snoozedUntil) {
        days.push(Math.round((+trial.snoozedUntil - Date.now()) / 86_400_000));
        trial = await t.app.tasks.run(DunningTask, { invoiceId: 4 }, trial);
      }
      expect(days).toEqual([1, 2, 4]);
    });

    it('ends on payment, without waiting for the next reminder', async () => {
      const [task, other] = [await dun(2), await dun(3)];
      await eventually(async () =>
        expect(
          (await t.app.get(TaskOperations).details(task.id)).steps,
        ).toMatchObject([{ name: 'until-day-1' }]),
      );
      await t.app.queue.runNow(task);
      await eventually(() => expect(calls).toEqual(['day 1']));

      await inTransaction(t.app, async (db) => {
        await db.insertInto('marks').values({ text: 'paid 2' }).execute();
        await stopDunning(t.app.queue, 2);
      });

      expect((await t.app.queue.waitFor(task)).result).toBe('paid');
      expect(calls).toEqual(['day 1']);
      expect((await t.app.queue.get(other))?.finishedAt).toBeNull();
    });
  });
});
