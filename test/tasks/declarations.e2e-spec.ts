import { Inject, Injectable, Module, Scope } from '@nestjs/common';
import {
  ContextIdFactory,
  LazyModuleLoader,
  REQUEST,
  type ContextId,
} from '@nestjs/core';
import { IsInt, IsString } from 'class-validator';
import request from 'supertest';
import {
  BackgroundTaskModule,
  HostedService,
  Task,
  TaskOperations,
  TaskSchedules,
  type TaskRequest,
} from '../../src/background-task/index.js';
import { eventually } from '../../src/testing/index.js';
import { Once, script, scriptedTask } from '../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { gate } from '../support/gate.js';
import { captureLogs } from '../support/logs.js';
import {
  as,
  createTaskApp,
  HOUR,
  inTransaction,
  useTaskApp,
} from './task-app.js';

const using = closeAfterEach();

class OrderEvent {
  @IsInt()
  orderId = 7;
}

class OrderShipped extends OrderEvent {
  @IsString()
  carrier = 'post';
}

@Task({ name: 'audit', on: OrderEvent })
class AuditTask {
  run(event: OrderEvent) {
    return event;
  }
}

@Task({ name: 'sweep' })
class SweepTask {
  run() {
    return 'swept';
  }
}

const listening = gate();

@HostedService()
class Listener {
  async run() {
    listening.open();
  }
}

@Injectable({ scope: Scope.REQUEST, durable: true })
class TenantPool {
  uses = 0;

  constructor(@Inject(REQUEST) readonly request: { tenant: string }) {}

  [Symbol.dispose]() {
    this.uses = NaN;
  }
}

@Task({ name: 'report', attempts: 1 })
class ReportTask {
  constructor(private readonly pool: TenantPool) {}

  run() {
    return [this.pool.request.tenant, ++this.pool.uses];
  }
}

const Charge = scriptedTask({ name: 'charge', access: 'admin' });
const Invoice = scriptedTask({ name: 'invoice', access: 'read' });

describe('What is declared', () => {
  const [ann, root] = ['key-of-ann-0123456789', 'key-of-root-0123456789'];
  const t = useTaskApp('PostgreSQL', {
    providers: [
      AuditTask,
      TenantPool,
      ReportTask,
      Charge,
      Invoice,
      { provide: 'SWEEPER', useClass: SweepTask },
      { provide: 'LISTENER', useClass: Listener },
    ],
    env: { API_KEYS: `ann:user:${ann},root:admin:${root}` },
  });
  const resultOf = async (task: Promise<{ id: string }>) =>
    (await t.app.queue.waitFor((await task).id)).result;

  it('takes effect under another token', async () => {
    await listening.opened;
    expect(await resultOf(t.app.queue.enqueue(SweepTask))).toBe('swept');
  });

  it('fails start-up where only a value or a factory gives it', async () => {
    const providers = [
      { provide: 'SWEEPER', useFactory: () => new SweepTask() },
    ];
    await expect(createTaskApp(t.stores, { providers })).rejects.toThrow(
      '@Task on SweepTask: it is provided as a value or by a factory',
    );
  });

  it('is refused in a module that is loaded later', async () => {
    @Module({ providers: [scriptedTask({ name: 'late' })] })
    class LateModule {}
    @Module({})
    class HarmlessModule {}
    const loader = t.app.get(LazyModuleLoader);
    await loader.load(() => HarmlessModule);
    await expect(loader.load(() => LateModule)).rejects.toThrow(
      'is in a lazily loaded module',
    );
  });

  it("reaches a subscriber of the event's base class, with all its fields", async () => {
    const [task] = await t.app.queue.publish(new OrderShipped());
    expect((await t.app.queue.waitFor(task)).result).toEqual({
      orderId: 7,
      carrier: 'post',
    });
  });

  it("gives a task its tenant's durable provider, or says why the strategy cannot", async () => {
    const trees = new Map<unknown, ContextId>();
    await using({
      close: () => Reflect.set(ContextIdFactory, 'strategy', undefined),
    });
    ContextIdFactory.apply({
      attach(own, { caller: { tenant } }: TaskRequest) {
        if (!tenant) throw new Error('No tenant header');
        const tree = trees.get(tenant) ?? ContextIdFactory.create();
        trees.set(tenant, tree);
        return {
          resolve: ({ isTreeDurable }) => (isTreeDurable ? tree : own),
          payload: { tenant },
        };
      },
    });
    const report = (tenant: string) =>
      resultOf(as(t.app, { tenant }, () => t.app.queue.enqueue(ReportTask)));
    expect([
      await report('north'),
      await report('south'),
      await report('north'),
    ]).toEqual([
      ['north', 1],
      ['south', 1],
      ['north', 2],
    ]);
    await expect(t.app.tasks.run(ReportTask, undefined)).rejects.toThrow(
      'request.caller to go by: No tenant header',
    );
    expect(
      (
        await t.app.tasks.run(
          Once,
          script(() => 'fine'),
        )
      ).result,
    ).toBe('fine');
  });

  it.each([
    ['read', Invoice, 200, 403],
    ['admin', Charge, 404, 404],
  ])(
    'as access %s keeps its owner out, also from a batch',
    async (_access, type, reading, changing) => {
      const { queue, server } = t.app;
      const later = { delayMs: HOUR };
      const tasks = await as(t.app, { subject: 'ann' }, async () => [
        await queue.enqueue(type, script(), later),
        await queue.enqueueBatch(type, [script()], later),
      ]);
      for (const { id } of tasks) {
        await request(server)
          .get(`/v1/tasks/${id}`)
          .set('X-API-Key', ann)
          .expect(reading);
        await request(server)
          .post(`/v1/tasks/${id}/cancel`)
          .set('X-API-Key', ann)
          .expect(changing);
        await request(server)
          .post(`/v1/tasks/${id}/cancel`)
          .set('X-API-Key', root)
          .expect(202);
        await request(server)
          .post(`/v1/tasks/${id}/retry`)
          .set('X-API-Key', ann)
          .expect(changing);
      }
    },
  );
});

describeOnBackends('On shared servers', (backend) => {
  it('start-up tells of tasks in a queue that is no longer registered', async () => {
    const stores = await using(createStores(backend));
    const Mail = scriptedTask({ name: 'mail', queue: 'outgoing' });
    const imports = [BackgroundTaskModule.registerQueue({ name: 'outgoing' })];
    const before = await using(
      createTaskApp(stores, {
        imports,
        providers: [Mail],
        env: { ROLE: 'api' },
      }),
    );
    const first = await before.queue.enqueue(Mail, script());
    await before.queue.enqueue(Mail, script(), { after: first.id });

    const logs = captureLogs();
    await using(createTaskApp(stores, { override: logs.override }));
    await eventually(() =>
      expect(
        logs.matching('The queue "outgoing" has 2 unfinished tasks'),
      ).toHaveLength(1),
    );
  });

  it('applications with different prefixes keep their own tasks, keys and schedules', async () => {
    const stores = await using(createStores(backend));
    const start = (TASK_PREFIX: string, name: string) => {
      const yearly = scriptedTask({
        name,
        schedule: { cron: '0 9 1 1 *', payload: script() },
      });
      return using(
        createTaskApp(stores, { providers: [yearly], env: { TASK_PREFIX } }),
      );
    };
    const apps = [await start('shop', 'a'), await start('', 'b')];
    await apps[0]
      .get(TaskSchedules)
      .upsert('own', Once, { cron: '0 9 1 1 *', payload: script() });
    const schedulers = await Promise.all(
      apps.map((app) => app.get(TaskOperations).schedules()),
    );
    expect(schedulers).toMatchObject([
      { data: [{ id: 'a' }, { key: 'own' }] },
      { data: [{ id: 'b' }] },
    ]);
    expect(await apps[1].get(TaskSchedules).list()).toEqual([]);

    for (const [index, app] of apps.entries()) {
      const [task, batch] = await inTransaction(app, async () => [
        await app.queue.enqueue(
          Once,
          script(() => index),
          { idempotencyKey: 'same' },
        ),
        await app.queue.enqueueBatch(Once, [script()]),
      ]);
      expect((await app.queue.waitFor(task)).result).toBe(index);
      expect((await app.queue.waitFor(batch)).state).toBe('succeeded');
      expect(await apps[1 - index].queue.get(batch)).toBeUndefined();
    }
  });
});
