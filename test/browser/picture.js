// Takes docs/console.png from a real run: `npm run build && node test/browser/picture.js [minutes]`.
// An API and two workers take orders and send receipts, and the warehouse that they call is down
// for a part of the time. The chart has one bar for each minute, so 60 minutes fill it.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { IN_AN_HOUR, openShop, orders } from './shop.js';

const MINUTES = Number(process.argv[2] ?? 60);
assert(MINUTES >= 1 && MINUTES <= 60, 'Give from 1 to 60 minutes.');
const TENANTS = ['acme', 'globex', 'initech'];
const ROUND_MS = 2000;

void test(`a picture of the console after ${MINUTES} minutes`, async (t) => {
  const shop = await openShop(t, { env: { ROLE: 'api', HOST_NAME: 'api-1' } });
  const { page, enqueue } = shop;
  for (const HOST_NAME of ['worker-1', 'worker-2'])
    await shop.fleet.start({ ROLE: 'worker', HOST_NAME });

  const start = Date.now();
  const elapsedShare = () => (Date.now() - start) / (MINUTES * 60_000);
  let orderId = 4000;
  for (let round = 0; elapsedShare() < 1; round++) {
    const share = elapsedShare();
    shop.warehouse.down = share > 0.55 && share < 0.75;
    const tenant = TENANTS[round % TENANTS.length];
    const size = Math.round(3 + Math.sin(share * 9) + Math.random());
    const placed = Array.from({ length: size }, () => ({ orderId: orderId++ }));
    await enqueue('orders.push', placed, { tenant });
    if (round % 10 === 0)
      Object.assign(placed[0], {
        error: 'AddressError',
        message: `Order ${placed[0].orderId} has no mail address`,
      });
    await enqueue('mail.receipt', placed, { tenant });
    await sleep(ROUND_MS);
  }
  await enqueue('mail.receipt', orders(12), IN_AN_HOUR);
  await enqueue('reports.build', [
    ...orders(2, { progress: [4] }),
    ...orders(2),
  ]);
  await shop.total('state=running&queue=reports', 2);

  await shop.open();
  for (const text of ['WarehouseClient:', '2 live workers', 'Pause'])
    await page.getByText(text).first().waitFor();
  await page.screenshot({ path: 'docs/console.png', fullPage: true });
  assert.deepEqual(shop.faults, []);
});
