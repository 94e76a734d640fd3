import { sql } from 'kysely';
import { createHmac, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { Database, DatabaseModule } from '../../src/database/index.js';
import { HttpClientModule } from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/index.js';
import { describeOnBackends } from '../../test/support/backends.js';
import { createCoreApp } from '../../test/support/core.js';
import { times } from '../../test/support/gate.js';
import { useTaskApp } from '../../test/tasks/task-app.js';
import {
  DisableDeadEndpointTask,
  SendWebhookTask,
} from './send-webhook.task.js';
import { WebhookClient, WebhookClientModule } from './webhook.client.js';

const DAY = 86_400_000;
const key = randomBytes(24);
const secret = `whsec_${key.toString('base64')}`;
const event = { type: 'order.paid', data: { item: 'é' } };

/** What the customer's server answers next. Once these run out, it answers 404. */
let statuses: number[];
let received: { headers: Record<string, string>; body: string }[];
let url: string;
const customer = createServer((request, response) => {
  void text(request).then((body) => {
    received.push({ headers: request.headers as Record<string, string>, body });
    response.writeHead(statuses.shift() ?? 404).end();
  });
});
beforeAll(async () => {
  await once(customer.listen(0, '127.0.0.1'), 'listening');
  url = `http://127.0.0.1:${(customer.address() as AddressInfo).port}/hook`;
});
beforeEach(() => void ([statuses, received] = [[], []]));
afterAll(() => customer.close().closeAllConnections());

const endpointsTable = DatabaseModule.forFeature([
  {
    name: '20270101000000-create-endpoints',
    up: (db) =>
      sql`create table endpoints (id int primary key, url text, secret text, enabled boolean, "aliveAt" timestamptz)`.execute(
        db,
      ),
  },
]);

describeOnBackends('sending webhooks', (backend) => {
  const t = useTaskApp(backend, {
    // The customer's server is on loopback, which the recipe's own module refuses.
    imports: [
      endpointsTable,
      HttpClientModule.register(WebhookClient, { origins: 'any' }),
    ],
    providers: [SendWebhookTask, DisableDeadEndpointTask],
  });
  const db = () => t.app.get(Database).db;
  const addEndpoint = (id: number, silentDays: number) =>
    db()
      .insertInto('endpoints')
      .values({
        id,
        url,
        secret,
        enabled: true,
        aliveAt: new Date(Date.now() - silentDays * DAY),
      })
      .execute();

  it('signs each attempt under one id, and outlasts 4xx and the usual ten attempts', async () => {
    await addEndpoint(1, 9);
    statuses = [503, 400, 401, ...times(9, () => 404), 204];
    const task = await t.app.queue.enqueue(SendWebhookTask, {
      endpointId: 1,
      event,
    });

    const ended = await t.app.tasks.fastForward(task, { timeoutMs: 45_000 });

    expect(ended).toMatchObject({ result: 'delivered', attempts: 13 });
    expect(received).toHaveLength(13);
    for (const { body, headers } of received) {
      expect(new Webhook(secret).verify(body, headers)).toEqual(event);
      const hmac = createHmac('sha256', key).update(
        `${task.id}.${headers['webhook-timestamp']}.${body}`,
      );
      expect(headers['webhook-signature']).toBe(`v1,${hmac.digest('base64')}`);
    }
    const { aliveAt } = await db()
      .selectFrom('endpoints')
      .select('aliveAt')
      .where('id', '=', 1)
      .executeTakeFirstOrThrow();
    expect(aliveAt.getTime()).toBeGreaterThanOrEqual(task.createdAt.getTime());
  });

  it('disables an endpoint when a message expires, unless it has taken another meanwhile', async () => {
    await addEndpoint(2, 4);
    await addEndpoint(3, 1);
    // Stands for the three days.
    const tasks = await t.app.queue.enqueueMany(
      SendWebhookTask,
      [2, 3].map((endpointId) => ({ endpointId, event })),
      { expiresAfterMs: 500 },
    );
    for (const task of tasks)
      expect((await t.app.queue.waitFor(task)).error?.name).toBe(
        'TaskExpiredError',
      );
    await eventually(async () =>
      expect(await t.app.tasks.enqueued(DisableDeadEndpointTask)).toMatchObject(
        times(2, () => ({ state: 'succeeded' })),
      ),
    );

    [statuses, received] = [[204], []];
    const send = async (endpointId: number) =>
      (await t.app.tasks.run(SendWebhookTask, { endpointId, event })).result;
    expect([await send(2), await send(3)]).toEqual(['disabled', 'delivered']);
    expect(received).toHaveLength(1);
  });
});

it('sends nothing to a private address', async () => {
  const app = await createCoreApp({ imports: [WebhookClientModule] });
  try {
    await expect(
      app.get(WebhookClient).post({ url, secret }, 'id', event),
    ).rejects.toThrow(/public/);
    expect(received).toEqual([]);
  } finally {
    await app.close();
  }
});
