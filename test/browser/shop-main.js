// The starter without its examples, and a small shop for the console to show.
import {
  Body,
  Controller,
  Inject,
  Injectable,
  Module,
  Post,
} from '@nestjs/common';
import { Allow } from 'class-validator';
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import { AuthStrategy } from '../../dist/auth/index.js';
import {
  BackgroundTaskModule,
  BackgroundTaskQueue,
  Task,
} from '../../dist/background-task/index.js';
import { ConfigModule, Settings } from '../../dist/config/index.js';
import { CoreModule } from '../../dist/core.module.js';
import { HttpClient, HttpClientModule } from '../../dist/http-client/index.js';
import { serve } from '../../dist/serve.js';

const { UPSTREAM, HOST_NAME = 'shop', COOKIE_LOGIN } = process.env;
os.hostname = () => HOST_NAME;
syncBuiltinESMExports();

// JavaScript has no decorator syntax, so they are called.
const inject = (type, field, token) => Inject(token)(type.prototype, field);

class Order {}
for (const field of ['orderId', 'error', 'message', 'progress', 'password'])
  Allow()(Order.prototype, field);

class WarehouseClient {
  reserve(id) {
    return this.http.put('/reservations/{id}', { params: { id } });
  }
}

class MailClient {
  send() {
    return this.http.post('/messages');
  }
}

const clients = [WarehouseClient, MailClient].map((client) => {
  Injectable()(client);
  inject(client, 'http', HttpClient);
  return HttpClientModule.register(client, {
    baseUrl: UPSTREAM,
    connection: { proxy: false },
    // An open breaker would put the tasks off, and they are to fail.
    resilience: { retry: false, breaker: false },
  });
});

/** A task that fails with the payload's `error`, or reports its `progress` until it is cancelled. */
function define(options, work) {
  class ShopTask {
    async run(order, task) {
      if (order?.error)
        throw Object.assign(new Error(order.message), { name: order.error });
      for (const done of order?.progress ?? [])
        await task.progress({ done, total: 10 });
      if (order?.progress)
        await new Promise((resolve) =>
          task.signal.addEventListener('abort', resolve),
        );
      await work?.(this, order);
    }
  }
  inject(ShopTask, 'warehouse', WarehouseClient);
  inject(ShopTask, 'mail', MailClient);
  Task({
    attempts: 1,
    payload: options.schedule ? undefined : Order,
    ...options,
  })(ShopTask);
  return [options.name, ShopTask];
}

const tasks = new Map([
  define({ name: 'orders.push' }, ({ warehouse }, { orderId }) =>
    warehouse.reserve(orderId),
  ),
  define(
    {
      name: 'mail.receipt',
      queue: 'mail',
      attempts: 3,
      backoff: { delayMs: 200 },
    },
    ({ mail }) => mail.send(),
  ),
  define({ name: 'import.row' }),
  define({
    name: 'reports.build',
    queue: 'reports',
    concurrency: { key: ({ orderId }) => orderId, max: 1 },
  }),
  define({
    name: 'stock.count',
    schedule: { cron: '0 3 1 1 *', timeZone: 'America/Argentina/Buenos_Aires' },
  }),
]);

class ShopController {
  enqueue({ name, payloads, options, batch }) {
    return this.queue[batch ? 'enqueueBatch' : 'enqueueMany'](
      tasks.get(name),
      payloads,
      options,
    );
  }
}
const { prototype } = ShopController;
inject(ShopController, 'queue', BackgroundTaskQueue);
Body()(prototype, 'enqueue', 0);
Post()(
  prototype,
  'enqueue',
  Object.getOwnPropertyDescriptor(prototype, 'enqueue'),
);
Controller('shop')(ShopController);

class CookieLogin {
  identify({ headers }) {
    return headers.cookie === 'session=root'
      ? { subject: 'root', roles: ['admin'] }
      : undefined;
  }
}
AuthStrategy()(CookieLogin);

class ShopModule {}
Module({
  imports: [
    ConfigModule.forRoot([Settings]),
    CoreModule,
    ...['mail', 'reports'].map((name) =>
      BackgroundTaskModule.registerQueue({ name }),
    ),
    ...clients,
  ],
  controllers: [ShopController],
  providers: [...tasks.values(), ...(COOKIE_LOGIN ? [CookieLogin] : [])],
})(ShopModule);

await serve(ShopModule);
