import { Injectable } from '@nestjs/common';
import { createHmac, randomBytes } from 'node:crypto';
import { Webhook } from 'standardwebhooks';
import request from 'supertest';
import { Database } from '../../src/database/index.js';
import { eventually } from '../../src/testing/index.js';
import { describeOnBackends } from '../../test/support/backends.js';
import { times } from '../../test/support/gate.js';
import { marks, useTaskApp } from '../../test/tasks/task-app.js';
import {
  ApplyEventTask,
  Ledger,
  type ProviderEvent,
} from './apply-event.task.js';
import { ProviderController } from './provider.controller.js';

const key = randomBytes(24);
const provider = new Webhook(`whsec_${key.toString('base64')}`);

/** The events for which `apply` fails after it has written. */
const failing = new Set<string>();

@Injectable()
class MarkingLedger implements Ledger {
  constructor(private readonly database: Database) {}

  async apply({ id }: ProviderEvent) {
    await this.database.db.insertInto('marks').values({ text: id }).execute();
    if (failing.has(id)) throw new Error('The ledger is busy');
  }
}

const bodyFor = (customerId: string, more = {}) =>
  JSON.stringify(
    { type: 'paid', data: { customerId, cents: 5 }, ...more },
    null,
    1,
  );

const signed = (id: string, body: string, at = new Date(), by = provider) => ({
  'webhook-id': id,
  'webhook-timestamp': String(Math.floor(at.getTime() / 1000)),
  'webhook-signature': by.sign(id, at, body),
});

describeOnBackends('receiving webhooks', (backend) => {
  const t = useTaskApp(backend, {
    controllers: [ProviderController],
    providers: [
      ApplyEventTask,
      { provide: Ledger, useClass: MarkingLedger },
      { provide: Webhook, useValue: provider },
    ],
  });
  const post = (body: string, headers: Record<string, string>) =>
    request(t.app.url)
      .post('/v1/provider-events')
      .type('json')
      .set(headers)
      .send(body);
  const deliver = (id: string, body: string) =>
    post(body, signed(id, body)).expect(204);
  const tasksOf = async (id: string) =>
    (await t.app.tasks.enqueued(ApplyEventTask)).filter(
      ({ payload }) => payload.id === id,
    );

  it('applies an event once, though its redeliveries differ', async () => {
    await Promise.all(
      times(5, (n) => deliver('once', bodyFor('a', { type: `try ${n}` }))),
    );
    await t.app.queue.waitFor((await tasksOf('once'))[0]);
    await deliver('once', bodyFor('a'));

    expect(await tasksOf('once')).toHaveLength(1);
    expect(await marks(t.app, 'once')).toEqual(['once']);
  });

  it("holds a customer's events behind one that fails, and no other customer's", async () => {
    failing.add('order 1');
    await deliver('order 1', bodyFor('b'));
    await deliver('order 2', bodyFor('b'));
    await deliver('order of another', bodyFor('c'));
    await eventually(async () => {
      expect((await tasksOf('order 1'))[0].error).not.toBeNull();
      expect(await marks(t.app, 'order')).toEqual(['order of another']);
    });

    failing.clear();
    await t.app.tasks.fastForward((await tasksOf('order 1'))[0]);
    await t.app.queue.waitFor((await tasksOf('order 2'))[0]);
    expect(await marks(t.app, 'order')).toEqual([
      'order of another',
      'order 1',
      'order 2',
    ]);
  });

  it('takes a signature that was made without the library', async () => {
    const body = bodyFor('é');
    const headers = signed('plain', body);
    const hmac = createHmac('sha256', key).update(
      `plain.${headers['webhook-timestamp']}.${body}`,
    );
    await post(body, {
      ...headers,
      'webhook-signature': `v1,${hmac.digest('base64')}`,
    }).expect(204);
  });

  it('stores nothing that is forged, stale or malformed', async () => {
    const body = bodyFor('d');
    const stranger = new Webhook(randomBytes(24).toString('base64'));
    await post(body, {}).expect(401);
    await post(`${body} `, signed('bad', body)).expect(401);
    await post(body, { ...signed('other', body), 'webhook-id': 'bad' }).expect(
      401,
    );
    await post(body, signed('bad', body, new Date(), stranger)).expect(401);
    await post(
      body,
      signed('bad', body, new Date(Date.now() - 600_000)),
    ).expect(401);
    await post('{}', signed('bad', '{}')).expect(400, /type/);
    expect(await tasksOf('bad')).toEqual([]);
  });
});
