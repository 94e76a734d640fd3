// Fills the shop with the troubles of a night on call. Every task really runs, fails or waits.
import { IN_AN_HOUR, MARKUP, orders } from './shop.js';

/** The queues that the shop's worker must take. It leaves out "video". */
export const WORKED_QUEUES = 'tasks,mail,reports,exports';

/** Resolves with the tasks that the questions are about. */
export async function stageNight({ enqueue, call, total, warehouse }) {
  const one = async (name, order, more) =>
    (await enqueue(name, [{ orderId: 1, ...order }], more))[0];
  const acme = { tenant: 'acme' };

  await enqueue('orders.push', orders(5), acme);
  await total('state=succeeded', 5);
  warehouse.down = true;
  const checkout = await one(
    'orders.checkout',
    { orderId: 4711, password: 'hush', note: MARKUP },
    acme,
  );

  // One task name and one error name, with two causes.
  await enqueue(
    'import.row',
    orders(40).map(({ orderId }) => ({
      orderId,
      error: 'Error',
      message: `Customer ${orderId} has no address`,
    })),
    { tenant: 'globex' },
  );
  const disk = await one('import.row', {
    error: 'Error',
    message: 'Disk quota exceeded',
  });
  await total('state=failed', 42);
  await call(`/v1/tasks/${disk.id}/retry`, {});

  await enqueue('mail.receipt', orders(30), { ...IN_AN_HOUR, ...acme });
  await enqueue('mail.receipt', orders(4), { ...IN_AN_HOUR, tenant: MARKUP });
  await enqueue('mail.receipt', orders(2), IN_AN_HOUR);
  const sleeper = await one('orders.remind', {}, acme);

  const woken = await one('import.row', {}, IN_AN_HOUR);
  await call(`/v1/tasks/${woken.id}/run`, {});
  const cancelled = await one('import.row', {}, IN_AN_HOUR);
  await call(`/v1/tasks/${cancelled.id}/cancel`, {});
  const batch = await enqueue('import.row', orders(4), { batch: true });

  // These two run until the test ends. One holds its key, and the other its queue's only slot.
  const keyHolder = await one('reports.build', { progress: [4] });
  await one('exports.write', { progress: [1] });
  await total('state=running&queue=reports', 1);
  await total('state=running&queue=exports', 1);
  const behindKey = await one('reports.build');
  const behindLimit = await one('exports.write');
  const unworked = await one('video.encode');

  await total('name=orders.refund&state=succeeded', 1);
  await total('unfinished=true&queue=tasks&name=import.row', 0);
  await call('/v1/queues/tasks/pause', {});
  const paused = await one('orders.push');

  return {
    checkout,
    disk,
    sleeper,
    woken,
    cancelled,
    batch,
    keyHolder,
    behindKey,
    behindLimit,
    unworked,
    paused,
  };
}
