import assert from 'node:assert/strict';
import { test } from 'node:test';
import { proxyUnder } from './shop.js';
import {
  ADMIN_KEY,
  openPage,
  screenshot,
  startApp,
  withoutRedis,
} from './support.js';

void test('the Swagger UI signs in and calls a route', async (t) => {
  const url = await startApp(t, 'dist/main.js');
  const { page, faults } = await openPage(t);
  await page.goto(`${url}/docs`);

  await page.getByRole('button', { name: 'Authorize', exact: true }).click();
  const form = page.locator('.auth-container', { hasText: 'X-API-Key' });
  await form.getByRole('textbox').fill(ADMIN_KEY);
  await form.getByText('Authorize', { exact: true }).click();
  await form.getByText('Close').click();

  await page.getByText('Count outbound calls').click();
  await page.getByRole('button', { name: 'Try it out' }).click();
  await page.getByRole('button', { name: 'Execute' }).click();
  const reply = page.locator('.live-responses-table .response');
  assert.match(await reply.innerText(), /^200[^]*"metadata"/);
  await screenshot(page, 'swagger');
  assert.deepEqual(faults, []);
});

for (const backend of ['PostgreSQL', 'Redis']) {
  const skip = backend === 'Redis' && withoutRedis;
  void test(
    `the dashboard shows a failed task on ${backend}, also under a path prefix`,
    { skip },
    async (t) => {
      const url = await startApp(t, 'test/browser/failing-task-main.js', {
        backend,
      });
      const { page, faults } = await openPage(t, ADMIN_KEY);
      await page.goto(`${url}/admin/queues`);

      await page.getByRole('link', { name: 'tasks' }).first().click();
      await page.getByRole('link', { name: /^failed/i }).click();
      await page.getByText('reports.print').waitFor();
      await screenshot(page, `dashboard-${backend}`);
      await page.getByText('<b>Out of paper</b>').first().waitFor();
      assert.equal(
        await page.getByRole('button', { name: /retry/i }).count(),
        0,
      );

      const proxy = await proxyUnder(t, '/shop', url, {
        'X-Forwarded-Prefix': '/shop',
      });
      await page.goto(`${proxy.url}/admin/queues/queue/tasks?status=failed`);
      await page.getByText('reports.print').waitFor();
      assert.deepEqual([...faults, ...proxy.strays], []);
    },
  );
}
