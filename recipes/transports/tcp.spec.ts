import {
  Controller,
  Inject,
  Scope,
  type INestApplication,
} from '@nestjs/common';
import {
  EventPattern,
  MessagePattern,
  Payload,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import { EventEmitter, once } from 'node:events';
import type { Server } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import {
  defer,
  interval,
  lastValueFrom,
  map,
  NEVER,
  startWith,
  take,
  toArray,
} from 'rxjs';
import { AuthModule, Public, Roles } from '../../src/auth/index.js';
import {
  BackgroundTaskModule,
  BackgroundTaskQueue,
} from '../../src/background-task/index.js';
import { DatabaseModule } from '../../src/database/index.js';
import {
  ApplicationLifetime,
  AppSetup,
  CurrentCaller,
} from '../../src/scope/index.js';
import {
  createTestApp,
  eventually,
  type TestApp,
  type TestAppOptions,
} from '../../src/testing/index.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { createCoreApp } from '../../test/support/core.js';
import { captureLogs } from '../../test/support/logs.js';
import {
  allDisposed,
  ProbeModule,
  Resource,
  tokenOf,
} from '../support/probe.js';
import { ReportTask } from './report.task.js';
import { connect } from './tcp.client.js';
import { TcpModule } from './tcp.module.js';

class Count {
  @IsInt()
  count: number;
}

const steps = new EventEmitter();

@Controller()
class ProbeHandler {
  constructor(
    private readonly caller: CurrentCaller,
    private readonly queue: BackgroundTaskQueue,
    @Inject('SLOW') private readonly slow: { resource: Resource },
  ) {}

  @MessagePattern('me')
  me() {
    return [this.caller.subject ?? 'nobody', this.slow.resource.use()];
  }

  @MessagePattern('open')
  @Public()
  open() {
    return this.me();
  }

  @MessagePattern('admin')
  @Roles('admin')
  admin(@Payload() { count }: Count) {
    if (count < 0) throw new RpcException('Too few.');
    return count;
  }

  @MessagePattern('stream')
  stream() {
    return interval(10).pipe(
      take(2),
      map(() => this.me()),
    );
  }

  @MessagePattern('deferred')
  deferred() {
    return defer(async () => {
      steps.emit('started');
      await once(steps, 'go');
      return (await this.queue.enqueue(ReportTask)).caller.subject;
    });
  }

  @MessagePattern('endless')
  endless() {
    return NEVER.pipe(startWith('first'));
  }

  @EventPattern('counted')
  counted(@Payload() _count: Count) {}

  @EventPattern('late')
  async late(@Payload() _data: object) {
    steps.emit('started');
    await once(steps, 'go');
    steps.emit('ended', await this.queue.enqueue(ReportTask));
  }
}

@Controller()
class BrokenHandler {
  constructor(_resource: Resource) {
    throw new Error('password=secret');
  }

  @MessagePattern('broken')
  broken() {}
}

const options = (
  ...imports: NonNullable<TestAppOptions['imports']>
): TestAppOptions => ({
  imports: [...imports, TcpModule],
  controllers: [ProbeHandler, BrokenHandler],
  providers: [
    Resource,
    {
      provide: 'SLOW',
      scope: Scope.REQUEST,
      inject: [Resource],
      useFactory: (resource: Resource) => delay(10, { resource }),
    },
  ],
  configure: (app) => app.useLogger(false),
  override: (builder) => builder.overrideProvider('TCP_PORT').useValue(0),
});

const open = closeAfterEach();
afterEach(allDisposed);

async function clientOf(app: TestApp, token: string) {
  const address = app.nest.getMicroservices()[0].unwrap<Server>().address();
  const client = await open(connect(Object(address).port, token));
  const ask = (pattern: string, data = {}) =>
    lastValueFrom(client.send(pattern, data));
  return { client, ask };
}

describe.each([
  ['the starter', () => createCoreApp(options(ProbeModule))],
  [
    'an application that installed the package',
    () =>
      createTestApp(
        options(
          DatabaseModule.forRoot({}),
          BackgroundTaskModule.forRoot({}),
          AuthModule.forRoot({}),
          ProbeModule,
        ),
      ),
  ],
])('a microservice in %s', (_, create) => {
  let app: TestApp;
  beforeAll(async () => {
    app = await create();
  });
  afterAll(() => app.close());

  it('is closed with a reason, unless public', async () => {
    const { ask } = await clientOf(app, 'wrong');
    expect(await ask('open')).toEqual(['nobody', 1]);
    await expect(ask('me')).rejects.toEqual({
      status: 'error',
      statusCode: 401,
      message: 'The credentials are missing or wrong.',
    });
    expect(await allDisposed()).toBe(2);
  });

  it('enqueues as the caller, who needs the roles', async () => {
    const { ask } = await clientOf(app, tokenOf('ann'));
    expect(await app.queue.waitFor(await ask('build'))).toMatchObject({
      result: 'A report for ann',
    });
    await expect(ask('admin')).rejects.toMatchObject({ statusCode: 403 });
  });

  it('gives each message its own caller and providers', async () => {
    const names = Array.from({ length: 20 }, (_, n) => `user${n}`);
    const replies = await Promise.all(
      names.map(async (name) => (await clientOf(app, tokenOf(name))).ask('me')),
    );
    expect(replies.map(([name]) => name)).toEqual(names);
    expect(await allDisposed()).toBe(20);
  });

  it('keeps the scope for a stream of replies', async () => {
    const { client } = await clientOf(app, tokenOf('ann'));
    const replies = client.send('stream', {}).pipe(toArray());
    expect(await lastValueFrom(replies)).toEqual([
      ['ann', 1],
      ['ann', 1],
    ]);
  });

  it('disposes what was made before a constructor threw', async () => {
    const { ask } = await clientOf(app, tokenOf('ann'));
    await expect(ask('broken')).rejects.toMatchObject({
      message: 'Internal server error',
    });
    expect(await allDisposed()).toBe(1);
  });
});

it("serves the local admin, and passes on a handler's reasons", async () => {
  const { ask } = await clientOf(await open(createCoreApp(options())), '');
  expect(await ask('admin', { count: 1 })).toBe(1);
  await expect(ask('admin', { count: -1 })).rejects.toMatchObject({
    message: 'Too few.',
  });
  await expect(ask('admin')).rejects.toMatchObject({
    message: 'count must be an integer number',
  });
});

it('lets a handler finish before the queue closes', async () => {
  const app = await createCoreApp(options(ProbeModule));
  const { stopping } = app.get(ApplicationLifetime);
  (await clientOf(app, tokenOf('ann'))).client.emit('late', {});
  await once(steps, 'started');
  const closed = app.close();
  await eventually(() => expect(stopping.cancelled).toBe(true));
  steps.emit('go');
  expect(await once(steps, 'ended')).toMatchObject([
    { caller: { subject: 'ann' } },
  ]);
  await closed;
});

it('waits at a shutdown for a handler that returned an Observable', async () => {
  const app = await createCoreApp(options(ProbeModule));
  const { stopping, graceOver } = app.get(ApplicationLifetime);
  const reply = (await clientOf(app, tokenOf('ann'))).ask('deferred');
  await once(steps, 'started');
  const closed = app.close();
  await eventually(() => expect(stopping.cancelled).toBe(true));
  const gaveUp = graceOver.cancelled;
  steps.emit('go');
  expect([await reply, gaveUp]).toEqual(['ann', false]);
  await closed;
});

it('ends a stream that outlasts the grace period, and says why', async () => {
  const env = { SHUTDOWN_GRACE_MS: '100' };
  const app = await createCoreApp({ ...options(ProbeModule), env });
  const { client } = await clientOf(app, tokenOf('ann'));
  let closed: Promise<void> | undefined;
  await expect(
    client.send('endless', {}).forEach(() => void (closed = app.close())),
  ).rejects.toMatchObject({ statusCode: 503 });
  await closed;
});

it('logs a refused event, whose sender hears nothing', async () => {
  const logs = captureLogs();
  const app = await open(
    createCoreApp({
      ...options(),
      configure: undefined,
      override: (builder) => logs.override(options().override!(builder)),
    }),
  );
  (await clientOf(app, '')).client.emit('counted', { count: 'one' });
  await eventually(() =>
    expect(logs.matching('counted: count must be an integer')).toHaveLength(1),
  );
});

it('does not start a microservice that no guard would reach', async () => {
  @AppSetup()
  class OpenSetup {
    setUp(app: INestApplication) {
      app.connectMicroservice({ transport: Transport.TCP });
    }
  }
  await expect(createCoreApp({ providers: [OpenSetup] })).rejects.toThrow(
    /OpenSetup.*inheritAppConfig/,
  );
});
