import { Injectable, type Provider } from '@nestjs/common';
import request from 'supertest';
import {
  HostedService,
  TaskMonitor,
  WriteBehind,
} from '../../../src/background-task/index.js';
import { Transaction, UnitOfWork } from '../../../src/database/index.js';
import { CurrentCaller, ScopeRunner } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import { createStores } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { aborted, gate, never, times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { as, createTaskApp, marks, tune } from '../task-app.js';

@Injectable()
class Marks {
  constructor(readonly unitOfWork: UnitOfWork) {}

  async add(...texts: string[]) {
    await this.unitOfWork.db
      .insertInto('marks')
      .values(texts.map((text) => ({ text })))
      .execute();
  }
}

const using = closeAfterEach();

async function boot(providers: Provider[] = [], env = {}) {
  const stores = await using(createStores('PostgreSQL'));
  const logs = captureLogs();
  const options = {
    providers: [Marks, ...providers],
    override: logs.override,
    env: { SHUTDOWN_GRACE_MS: '20000', ...env },
  };
  const app = await using(createTaskApp(stores, options));
  /** Shuts the application down, and reads what it left. */
  const marksAfterShutdown = async () => {
    await app.close();
    return marks(await using(createTaskApp(stores)));
  };
  return { app, logs, marksAfterShutdown };
}

describe('fireAndForget', () => {
  it('keeps the caller, but not the scope, the transaction or the signal, as ScopeRunner.run does', async () => {
    const { app } = await boot();
    const caller = app.get(CurrentCaller);
    const seen: object[] = [];
    const controller = new AbortController();

    const outer = app.get(ScopeRunner).run(
      UnitOfWork,
      (own) =>
        own.transaction(async () => {
          const work = async (marker: Marks, signal: AbortSignal) => {
            const sameScope = marker.unitOfWork === own;
            seen.push({
              subject: caller.subject,
              sameScope,
              inTransaction: !!Transaction.current(),
              aborted: signal.aborted,
            });
            await marker.add('kept');
          };
          controller.abort(new Error('The client left'));
          app.queue.fireAndForget(Marks, work);
          await app.get(ScopeRunner).run(Marks, work);
        }),
      {
        caller: { subject: 'ann', roles: [], correlationId: 'c' },
        signal: controller.signal,
      },
    );
    await expect(outer).rejects.toThrow('The client left');
    await app.tasks.firedAndForgotten();

    expect(seen).toEqual(
      times(2, () => ({
        subject: 'ann',
        sameScope: false,
        inTransaction: false,
        aborted: false,
      })),
    );
    await eventually(async () =>
      expect(await marks(app)).toEqual(['kept', 'kept']),
    );
  });

  it('bounds its concurrency and its backlog, and drops the newest', async () => {
    const { app, logs } = await boot();
    tune(app, { fireAndForgetConcurrency: 2, fireAndForgetBacklog: 3 });
    const hold = gate();
    const started: number[] = [];
    const add = (index: number) =>
      app.queue.fireAndForget(Marks, () => (started.push(index), hold.opened));
    times(2, add);
    await eventually(() => expect(started).toEqual([0, 1]));

    expect([2, 3, 4, 5, 6].map(add)).toEqual([true, true, true, false, false]);
    hold.open();
    await app.tasks.firedAndForgotten();
    expect(started).toEqual([0, 1, 2, 3, 4]);
    expect(app.get(TaskMonitor).fireAndForgetCounts).toEqual({
      succeeded: 5,
      failed: 0,
      dropped: 2,
    });
    expect(logs.matching('The backlog is full')).toHaveLength(1);
  });

  it('logs and counts work that throws or hangs', async () => {
    const { app, logs } = await boot();
    tune(app, { fireAndForgetTimeoutMs: 50 });
    await as(app, { subject: 'ann' }, async () => {
      app.queue.fireAndForget(Marks, () =>
        Promise.reject(new Error('disk full')),
      );
      app.queue.fireAndForget(Marks, () => never);
    });
    await app.tasks.firedAndForgotten();
    expect(app.get(TaskMonitor).fireAndForgetCounts.failed).toBe(2);
    expect(logs.matching('request-of-ann')).toEqual([
      expect.stringContaining('disk full'),
      expect.stringContaining('took over 50 ms'),
    ]);
  });

  it('is drained at shutdown', async () => {
    const { app, marksAfterShutdown } = await boot();
    times(100, () =>
      app.queue.fireAndForget(Marks, (marker) => marker.add('x')),
    );
    expect(await marksAfterShutdown()).toHaveLength(100);
  });
});

describe('A write-behind buffer', () => {
  it('flushes by size and at shutdown, each batch in a fresh scope with no caller', async () => {
    const { app, marksAfterShutdown } = await boot();
    const flushes: { marker: Marks; subject?: string }[] = [];
    const write = (marker: Marks, texts: string[]) => {
      flushes.push({ marker, subject: app.get(CurrentCaller).subject });
      return marker.add(...texts);
    };
    const buffer = app
      .get(WriteBehind)
      .createBuffer(Marks, write, { batchSize: 2, intervalMs: 3_600_000 });
    await as(app, { subject: 'ann' }, async () =>
      ['a', 'b'].map((text) => buffer.add(text)),
    );
    await eventually(() => expect(buffer.size).toBe(0));
    buffer.add('c');

    expect(await marksAfterShutdown()).toEqual(['a', 'b', 'c']);
    expect(flushes.map(({ subject }) => subject)).toEqual([
      undefined,
      undefined,
    ]);
    expect(flushes[0].marker).not.toBe(flushes[1].marker);
  });

  it('keeps a batch whose flush failed, within its capacity, and tries again by interval', async () => {
    const { app, logs } = await boot();
    let failures = 0;
    const write = (marker: Marks, texts: string[]) =>
      ++failures < 3 ? Promise.reject(new Error('down')) : marker.add(...texts);
    const buffer = app
      .get(WriteBehind)
      .createBuffer(Marks, write, { intervalMs: 10, capacity: 3 });

    expect(['a', 'b', 'c', 'd'].map((text) => buffer.add(text))).toEqual([
      true,
      true,
      true,
      false,
    ]);
    await eventually(async () =>
      expect(await marks(app)).toEqual(['a', 'b', 'c']),
    );
    expect(buffer.dropped).toBe(1);
    expect(logs.matching('A flush failed')).toHaveLength(1);
  });
});

describe('A hosted service', () => {
  it('holds readiness back while it warms up, but not start-up or liveness', async () => {
    const warm = gate();
    @HostedService()
    class Cache {
      warmUp() {
        return warm.opened;
      }

      async run() {}
    }
    const { app } = await boot([Cache]);
    await request(app.server).get('/health/live').expect(200);
    const { body } = await request(app.server).get('/health/ready').expect(503);
    expect(body.error.application.warmingUp).toEqual(['Cache']);
    warm.open();
    await request(app.server).get('/health/ready').expect(200);
  });

  it('is restarted in a new scope when it throws, and aborted and awaited at shutdown', async () => {
    const markers: Marks[] = [];
    @HostedService()
    class Listener {
      constructor(private readonly marker: Marks) {}

      async run(signal: AbortSignal) {
        if (markers.push(this.marker) === 1)
          throw new Error('lost the connection');
        await aborted(signal);
        await this.marker.add('said goodbye');
      }
    }
    const { logs, marksAfterShutdown } = await boot([Listener]);
    await eventually(() => expect(new Set(markers).size).toBe(2));
    expect(logs.matching('Listener failed')).toHaveLength(1);
    expect(await marksAfterShutdown()).toEqual(['said goodbye']);
  });

  it('is given up on when it outlasts the grace', async () => {
    @HostedService()
    class Stubborn {
      run() {
        return never;
      }
    }
    const { app, logs } = await boot([Stubborn], { SHUTDOWN_GRACE_MS: '50' });
    await app.close();
    expect(logs.matching('Stubborn failed')).toHaveLength(1);
  });
});
