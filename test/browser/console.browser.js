import assert from 'node:assert/strict';
import { test } from 'node:test';
import pg from 'pg';
import { eventually } from '../../dist/testing/eventually.js';
import { listen, openShop, orders } from './shop.js';
import { screenshot, withoutRedis } from './support.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>Out of paper</b>';
const IN_AN_HOUR = { options: { delayMs: 3_600_000 } };

for (const backend of ['PostgreSQL', 'Redis']) {
  const skip = backend === 'Redis' && withoutRedis;
  void test(
    `the console ends an outage in two clicks on ${backend}`,
    { skip },
    async (t) => {
      const shop = await openShop(t, { backend, env: { ROLE: 'api' } });
      const { page, button, card } = shop;
      await shop.open();
      await page.getByText('No worker is live').waitFor();

      shop.warehouse.down = true;
      await shop.enqueue('orders.push', orders(500));
      await shop.enqueue(
        'import.row',
        orders(1, { error: 'RangeError', message: 'No such row' }),
      );
      await shop.fleet.start({ ROLE: 'worker' });
      await card('501 failed tasks').waitFor();
      await card('Processes').getByText('1 live worker').waitFor();
      await card('Clients').getByText('500 failed').waitFor();
      shop.warehouse.down = false;

      await button('Retry all of orders.push with HttpServerError').click();
      await screenshot(page, 'console-confirmation');
      await button('Retry 500 tasks').click();

      await page.getByText('Retried 500 tasks.').waitFor();
      await screenshot(page, 'console-retried');
      await shop.total('name=orders.push&state=succeeded', 500);
      await card('1 failed task').getByText('No such row').waitFor();
      await card('Activity')
        .getByText(/succeeded\s+500/)
        .waitFor();
      await card('Activity')
        .getByText(/failed\s+501/)
        .waitFor();
      assert.deepEqual(shop.faults, []);
    },
  );
}

void test('the console finds and changes tasks', async (t) => {
  const shop = await openShop(t);
  const { page, button, card, open, enqueue } = shop;
  const heading = page.getByRole('heading', { level: 1 });
  const [failed] = await enqueue(
    'mail.receipt',
    orders(1, { error: 'MailError', message: MARKUP, password: 'hush' }),
  );
  await shop.total('state=failed', 1);

  await t.test('by filters in the URL, and by selection', async () => {
    await enqueue('import.row', orders(60), IN_AN_HOUR);
    await open('/tasks');
    await page.getByText('61 tasks').waitFor();
    await page.getByLabel('Name', { exact: true }).fill('import.row');
    await page.keyboard.press('Enter');
    await page.getByRole('link', { name: 'queued' }).click();
    assert.match(page.url(), /#\/tasks\?name=import.row&state=queued$/);
    await page.reload();
    await page.getByRole('link', { name: 'Next' }).click();
    await page.getByText('51–60 of 60').waitFor();
    await page.goBack();
    await page.getByText('1–50 of 60').waitFor();

    const ticks = page.getByRole('checkbox', { name: /^Select import/ });
    await ticks.nth(0).check();
    await ticks.nth(1).check();
    assert(await button('Retry').isDisabled());
    await button('Cancel 2').click();
    await button('Go back').click();
    await button('Cancel 2').click();
    await button('Cancel 2 tasks').click();
    await page.getByText('1–50 of 58').waitFor();

    await page.getByLabel('Select this page').check();
    await button('Select all 58').click();
    await button('Cancel 58').click();
    await button('Cancel 58 tasks').click();
    await page.getByText('No task matches.').waitFor();
    await shop.total('state=cancelled', 60);
  });

  await t.test('while a filter is half typed', async () => {
    await open('/tasks');
    const since = page.getByLabel('Created since');
    await since.pressSequentially('111120301030A', { delay: 50 });
    await page.waitForURL(/since=2030-11/);
    await page.reload();
    await since.pressSequentially('0304', { delay: 100 });
    await page.waitForURL(/since=2030-0[34]/);

    await open('/schedules');
    await open('/tasks');
    await page.getByLabel('Name', { exact: true }).pressSequentially('mail');
    await page.goBack();
    await button('Run now: stock.count').click({ trial: true });
    assert.match(page.url(), /#\/schedules$/);
  });

  await t.test('by keyboard alone', async () => {
    await open('/schedules');
    await page.keyboard.press('/');
    await page.keyboard.type(`${failed.caller.correlationId}\n`);
    await page.waitForURL(/correlationId=/);
    await card('Tasks').getByText('1–1 of 1').waitFor();

    const tabTo = async (target, key = 'Tab') => {
      const focused = target.and(page.locator(':focus'));
      for (let presses = 0; (await focused.count()) === 0; presses++) {
        assert(presses < 40, 'The keyboard does not reach it');
        await page.keyboard.press(key);
      }
    };
    await tabTo(page.getByRole('checkbox', { name: /^Select mail/ }));
    await page.keyboard.press('Space');
    await tabTo(button('Retry 1'), 'Shift+Tab');
    await page.keyboard.press('Enter');
    await tabTo(button('Retry 1 task'));
    await page.keyboard.press('Enter');
    await page.getByText('Retried 1 task.').waitFor();

    await page.keyboard.press('/');
    await page.keyboard.type(`${failed.id}\n`);
    await heading.getByText('failed').waitFor();
  });

  await t.test("with a task's attempts, and users' text as text", async () => {
    await open(`/tasks/${failed.id}`);
    await card('Attempts').getByText('#3').first().waitFor();
    await card('Attempts')
      .getByText(/at .*shop-main\.js/)
      .last()
      .waitFor();
    assert.doesNotMatch(await card('Payload').innerText(), /hush/);
    assert.match(await card('Caller').innerText(), /root/);
    for (const route of [
      `/tasks/${failed.id}`,
      '/',
      '/failures',
      '/tasks?state=failed',
    ]) {
      await open(route);
      await page.getByText(MARKUP).first().waitFor();
      assert.equal(await page.locator('main b, main img').count(), 0);
    }
    await open('/tasks/unknown');
    await page.getByRole('alert').getByText(/task/).waitFor();
  });

  await t.test('and says what each waits for', async () => {
    const waits = page.locator('.callout');
    const [first] = await enqueue(
      'reports.build',
      orders(1, { progress: [4] }),
      IN_AN_HOUR,
    );
    const [next] = await enqueue('import.row', orders(1), {
      options: { after: first.id },
    });
    await open();
    await button('Pause reports').click();
    await card('Queues').getByText('paused').waitFor();

    await open(`/tasks/${next.id}`);
    await waits.getByRole('link', { name: first.id }).click();
    await waits.getByText(/\(in 5\d min\)/).waitFor();
    await button('Run now').click();
    await button('Run now').waitFor({ state: 'detached' });
    await waits.getByRole('link', { name: 'Show the queues' }).click();
    await button('Resume reports').click();
    await page.goBack();
    await card('Progress').getByRole('img', { name: '4 of 10' }).waitFor();

    const [second] = await enqueue('reports.build', orders(1));
    await open(`/tasks/${second.id}`);
    await waits.getByText(/key/).waitFor();
    await open(`/tasks/${first.id}`);
    await card('Progress').waitFor();
    await button('Cancel').click();
    await button('Cancel reports.build').click();
    await heading.getByText('cancelled').waitFor();
  });

  await t.test('from a batch to its members and back', async () => {
    const batch = await enqueue(
      'import.row',
      [...orders(2), { error: 'RangeError', message: 'No such row' }],
      { batch: true },
    );
    await open(`/tasks/${batch.id}`);
    await page.getByText('2 of 3 succeeded, 1 failed').waitFor();
    await card('Members')
      .getByRole('row', { name: 'No such row' })
      .getByRole('link')
      .click();
    await card('Details').getByRole('link', { name: batch.id }).click();
    await heading.getByText('batch:import.row').waitFor();
  });

  await t.test('or all that have failed', async () => {
    await open('/failures');
    await button('Retry every group').click();
    await button('Retry 3 tasks').click(); // the mail, the batch and its member
    await page.getByText('Retried 2 tasks.').waitFor(); // the batch follows its member
  });

  await t.test('and runs a schedule', async () => {
    await open('/schedules');
    await page
      .getByRole('row', { name: /stock.count.*0 3 1 1 \*.*in \d/ })
      .waitFor();
    await button('Run now: stock.count').click();
    await page
      .locator('.notice', { hasText: 'stock.count' })
      .getByRole('link')
      .click();
    await heading.getByText('succeeded').waitFor();
  });

  assert.deepEqual(shop.faults, []);
});

void test('the console asks gently, and shows when the server is away', async (t) => {
  const shop = await openShop(t);
  const { page } = shop;
  await page.clock.install();
  await page.addInitScript(() => {
    const fetch = window.fetch.bind(window);
    window.asked = 0;
    window.fetch = async (...all) => {
      window.asked++;
      await window.gate;
      return fetch(...all);
    };
  });
  const askedInAMinute = async () => {
    await page.evaluate(() => (window.asked = 0));
    await page.clock.runFor(60_000);
    return page.evaluate(() => window.asked);
  };
  const setHidden = (value) =>
    page.evaluate((value) => {
      Object.defineProperty(document, 'hidden', { value, configurable: true });
      document.dispatchEvent(new Event('visibilitychange'));
    }, value);
  await shop.open('/schedules');
  await page.getByText('stock.count').waitFor();

  await setHidden(true);
  assert.equal(await askedInAMinute(), 0);
  await page.evaluate(
    () => void (window.gate = new Promise((open) => (window.openGate = open))),
  );
  await setHidden(false);
  await setHidden(false);
  assert.equal(await askedInAMinute(), 0, 'A request is still under way');
  await page.evaluate(() => window.openGate());

  await shop.app.kill();
  await page
    .getByRole('alert')
    .getByText('The server does not answer.')
    .waitFor();
  assert(await page.getByText('stock.count').isVisible());
  await screenshot(page, 'console-away');
  await shop.fleet.start({ PORT: new URL(shop.app.url).port });
  await page.getByRole('alert').waitFor({ state: 'detached' });
  assert.deepEqual(shop.faults, []);
});

for (const [signIn, env] of Object.entries({
  'a Basic sign-in': {},
  'local mode': { API_KEYS: '' },
  'a cookie': { COOKIE_LOGIN: '1' },
})) {
  void test(`another origin cannot use the console's actions with ${signIn}`, async (t) => {
    const shop = await openShop(t, { env });
    const { page, app } = shop;
    if (env.COOKIE_LOGIN)
      await page
        .context()
        .addCookies([{ name: 'session', value: 'root', url: app.url }]);
    await shop.open();
    await shop.button('Pause mail').click();
    await shop.button('Resume mail').waitFor();

    // Another port is the same site, so the browser holds back neither a sign-in nor a cookie.
    const resume = `${app.url}/v1/queues/mail/resume`;
    const other = await listen(t, (_, response) => {
      response.setHeader('Content-Type', 'text/html');
      response.end(
        `<form method="post" action="${resume}"><button>Send</button></form><iframe src="${app.url}/admin"></iframe>`,
      );
    });
    await page.goto(other);
    assert.equal(
      await page
        .frameLocator('iframe')
        .getByRole('link', { name: 'Overview' })
        .count(),
      0,
    );
    // The browser hides the answer from a page that forges, so the server's log has to tell.
    const refused = (count) =>
      eventually(() =>
        assert.equal(
          app.output().match(/POST \S+resume\b[^]{0,200}?status\W+403/g)
            ?.length,
          count,
          app.output(),
        ),
      );
    await page.evaluate(
      (url) =>
        void fetch(url, {
          method: 'POST',
          mode: 'no-cors',
          credentials: 'include',
        }).catch(() => {}),
      resume,
    );
    await refused(1);
    await shop.button('Send').click();
    await refused(2);
    const queues = await shop.call('/v1/queues');
    assert(queues.find(({ name }) => name === 'mail').paused);
  });
}

void test('the console fits a desk and a phone, in light and dark', async (t) => {
  const shop = await openShop(t, { env: { ROLE: 'api', HOST_NAME: 'api-1' } });
  const { page, enqueue } = shop;
  for (const HOST_NAME of ['worker-1', 'worker-2'])
    await shop.fleet.start({ ROLE: 'worker', HOST_NAME });

  // A made-up day for the chart, with one outage past and another beginning.
  const database = new pg.Client(shop.fleet.databaseUrl);
  await database.connect();
  await database.query(`
    insert into console_activity
    select '', date_trunc('minute', now()) - age * interval '1 minute', '', outcome, count
    from generate_series(1, 1440) as age,
      lateral (select 330 + 70 * sin(age / 7.0) + 110 * sin(age / 230.0) + age * 7919 % 53 as usual) as load,
      lateral (select age between 27 and 36 or age < 5 as down) as outage,
      lateral (values
        ('succeeded', case when down then usual * 0.5 else usual end),
        ('retried', case when down then usual * 0.35 else age * 31 % 9 end),
        ('failed', case when age between 27 and 33 then 30 + age * 17 % 40 else 0 end)) as counts (outcome, count)`);
  await database.end();
  await enqueue('mail.receipt', orders(40));
  await enqueue('mail.receipt', orders(12), IN_AN_HOUR);
  shop.warehouse.down = true;
  await enqueue('orders.push', orders(100));
  const [failed] = await enqueue(
    'mail.receipt',
    orders(3, {
      error: 'MailboxFullError',
      message: 'The mailbox is over its quota',
    }),
  );
  await enqueue('reports.build', [
    ...orders(2, { progress: [4] }),
    ...orders(2),
  ]);
  const batch = await enqueue('import.row', orders(4), { batch: true });
  await shop.total('state=failed', 103);
  await shop.open();
  await shop.card('Clients').locator('.ticks .bad').nth(9).waitFor();

  const routes = {
    overview: ['/', 'WarehouseClient'],
    day: ['/?period=day', 'WarehouseClient'],
    failures: ['/failures', 'MailboxFullError'],
    tasks: ['/tasks', 'Previous'],
    task: [`/tasks/${failed.id}`, 'Payload'],
    batch: [`/tasks/${batch.id}`, 'Last error'],
    schedules: ['/schedules', 'stock.count'],
  };
  const backgrounds = new Set();
  for (const [device, width, colorScheme] of [
    ['desk', 1280, 'light'],
    ['desk', 1280, 'dark'],
    ['phone', 375, 'light'],
  ]) {
    await page.setViewportSize({ width, height: 1104 });
    await page.emulateMedia({ colorScheme });
    for (const [name, [route, text]] of Object.entries(routes)) {
      await shop.open(route);
      await page.reload();
      await page.getByText(text).first().waitFor({ state: 'attached' });
      await page.getByText('Loading…').first().waitFor({ state: 'detached' });
      await screenshot(page, `console-${name}-${device}-${colorScheme}`);
      const tooWide = await page.evaluate(() =>
        [...document.querySelectorAll('html, .table')].some(
          (box) => box.scrollWidth > box.clientWidth,
        ),
      );
      assert(!tooWide, `${name} is too wide for a ${device}`);
    }
    backgrounds.add(
      await page.evaluate(
        () => getComputedStyle(document.body).backgroundColor,
      ),
    );
  }
  assert.equal(backgrounds.size, 2);

  await shop.open();
  await page.getByText('WarehouseClient', { exact: true }).click();
  const calls = page.getByRole('row', {
    name: /PUT \/reservations\/\{id\}.*503/,
  });
  assert.equal(await calls.count(), 10);
  await calls.last().scrollIntoViewIfNeeded();
  await screenshot(page, 'console-calls');
  await page.locator('activity-chart').hover();
  await page
    .getByText(/\d\d:\d\d · [1-9]\d+ succeeded · \d+ retried · \d+ failed/)
    .waitFor();
  assert.deepEqual(shop.faults, []);
});
