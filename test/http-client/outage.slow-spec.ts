import { Injectable } from '@nestjs/common';
import { EventEmitter, once } from 'node:events';
import { Task } from '../../src/background-task/index.js';
import {
  HttpClient,
  HttpClientModule,
  type Resilience,
} from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/index.js';
import {
  createStores,
  describeOnBackends,
  type Stores,
} from '../support/backends.js';
import { createCoreApp } from '../support/core.js';
import { captureLogs } from '../support/logs.js';
import { failure, ok, reply, times, useHttp, type Answer } from './support.js';

const { closing, serve } = useHttp();

@Injectable()
class ShopClient {
  constructor(private readonly http: HttpClient) {}

  order() {
    return this.http.post('/orders', { response: 'text' });
  }
}

@Task({ name: 'shop.order', attempts: 1 })
class OrderTask {
  constructor(private readonly shop: ShopClient) {}

  run() {
    return this.shop.order();
  }
}

describeOnBackends('tasks with one attempt each', (backend) => {
  const COUNT = 5;
  let stores: Stores;
  beforeAll(async () => (stores = await createStores(backend)));
  afterAll(() => stores.close());

  async function start(resilience: Resilience, ...answers: Answer[]) {
    const { url: baseUrl, requests } = await serve(...answers);
    const logs = captureLogs();
    const app = await closing(
      createCoreApp({
        env: stores.env,
        imports: [
          HttpClientModule.register(ShopClient, { baseUrl, resilience }),
        ],
        providers: [OrderTask],
        override: logs.override,
      }),
    );
    const enqueue = () => times(COUNT, () => app.queue.enqueue(OrderTask));
    return { app, logs, requests, enqueue };
  }

  const succeeded = { state: 'succeeded', attempts: 1, result: 'ok' };

  it('wait out an open breaker, and show the failure that opened it', async () => {
    const recovery = new EventEmitter();
    const recovered = once(recovery, 'done');
    const { app, logs, requests, enqueue } = await start(
      { breaker: { failures: 1, openMs: 100 } },
      reply(503, 'Down for repairs'),
      (out) => recovered.then(() => ok(out)),
    );
    await failure(app.get(ShopClient).order());
    const tasks = await enqueue();
    // One of them is the probe, which the server holds.
    await eventually(async () => {
      const now = await Promise.all(tasks.map((task) => app.queue.get(task)));
      const waiting = now.filter((task) =>
        task?.error?.message.endsWith('answered 503: Down for repairs'),
      );
      expect(waiting.length).toBeGreaterThanOrEqual(COUNT - 1);
    });
    recovery.emit('done');

    for (const task of tasks)
      expect(await app.queue.waitFor(task)).toMatchObject(succeeded);
    expect(requests).toHaveLength(1 + COUNT);
    expect(logs.matching('The circuit breaker of')).toHaveLength(2);
  });

  it("wait for their turn under the client's rate limit", async () => {
    const { app, logs, requests, enqueue } = await start(
      { rateLimit: { max: COUNT - 1, perMs: 3000 }, deadlineMs: 1500 },
      ok,
    );
    for (const task of await enqueue())
      expect(await app.queue.waitFor(task)).toMatchObject(succeeded);
    expect(requests).toHaveLength(COUNT);
    expect(logs.matching('waits until its call can be sent')).not.toEqual([]);
  });
});
