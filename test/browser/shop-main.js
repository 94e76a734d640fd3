// The starter without its examples, and a small shop for the console to show.
import {
  Body,
  Controller,
  Inject,
  Injectable,
  Logger,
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

const { UPSTREAM, HOST_NAME = 'shop', API_KEYS } = process.env;
// All processes run on one machine, so each is given a host name to tell it by.
os.hostname = () => HOST_NAME;
syncBuiltinESMExports();

// JavaScript has no decorator syntax, so they are called.
const inject = (type, field, token) => Inject(token)(type.prototype, field);

class Order {}
for (const field of [
  'orderId',
  'note',
  'error',
  'message',
  'progress',
  'password',
])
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

/**
 * Defines a task that does `work`. A payload with `error` makes it throw that error instead, and one
 * with `progress` makes it report that progress and then run until it is cancelled.
 */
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
      return work?.(this, order, task);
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

const logger = new Logger('Checkout');
const refund = define({ name: 'orders.refund' });

async function checkOut({ warehouse, mail }, { orderId, note }, task) {
  await task.step('charge', () => ({ orderId }), { undo: refund[1] });
  await task.emit({ charged: orderId });
  await mail.send();
  logger.log(`Reserving the stock for order ${orderId}`);
  if (note) logger.warn(`The customer wrote: ${note}`);
  await task.step('reserve', () => warehouse.reserve(orderId));
}

const tags = ({ orderId }) => [`order:${orderId}`];

const tasks = new Map([
  refund,
  define({ name: 'orders.checkout', tags }, checkOut),
  define({ name: 'orders.push', tags }, ({ warehouse }, { orderId }) =>
    warehouse.reserve(orderId),
  ),
  define({ name: 'orders.remind', queue: 'mail' }, (_, __, task) =>
    task.sleep('three-days', 3 * 86_400_000),
  ),
  define({ name: 'exports.write', queue: 'exports' }),
  define({ name: 'video.encode', queue: 'video' }),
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

/** Signs in the admin by a cookie, and a tenant's customer by a header. */
class ShopLogin {
  identify({ headers: { cookie, 'x-tenant': tenant } }) {
    if (cookie === 'session=root') return { subject: 'root', roles: ['admin'] };
    return tenant ? { subject: 'customer', roles: [], tenant } : undefined;
  }
}
AuthStrategy()(ShopLogin);

class ShopModule {}
Module({
  imports: [
    ConfigModule.forRoot([Settings]),
    CoreModule,
    ...['mail', 'reports', 'video'].map((name) =>
      BackgroundTaskModule.registerQueue({ name }),
    ),
    BackgroundTaskModule.registerQueue({ name: 'exports', concurrency: 1 }),
    ...clients,
  ],
  controllers: [ShopController],
  // A login would switch local mode off.
  providers: [...tasks.values(), ...(API_KEYS ? [ShopLogin] : [])],
})(ShopModule);

await serve(ShopModule);
