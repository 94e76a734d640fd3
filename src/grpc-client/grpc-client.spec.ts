import {
  InterceptingCall,
  Metadata,
  ServerCredentials,
  status,
} from '@grpc/grpc-js';
import {
  Controller,
  Get,
  Injectable,
  Module,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { getEventListeners, once } from 'node:events';
import { inspect } from 'node:util';
import request from 'supertest';
import { createCoreApp } from '../../test/support/core.js';
import { StartupError } from '../common/index.js';
import {
  ambient,
  Cancellation,
  ScopeRunner,
  Timeline,
  withAmbient,
} from '../scope/index.js';
import { eventually } from '../testing/index.js';
import type {
  OrdersClient as Orders,
  OrdersHandlers,
} from './fixtures/generated/shop/Orders.js';
import {
  ORDERS,
  selfSigned,
  startOrdersServer,
} from './fixtures/orders.server.js';
import {
  GrpcClient,
  GrpcClientError,
  GrpcClientModule,
  type GrpcClientOptions,
} from './index.js';

@Injectable()
class OrdersClient {
  constructor(readonly grpc: GrpcClient<Orders>) {}
}

type Options = Partial<GrpcClientOptions>;

const cleanups: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** Starts a server that records its calls. By default it answers GetOrder and leaves the rest open. */
async function serve(
  handlers: Partial<OrdersHandlers> = {},
  credentials?: ServerCredentials,
) {
  const calls: Parameters<OrdersHandlers['GetOrder']>[0][] = [];
  const peers = new Set<string>();
  const all = {
    GetOrder: (call, done) => done(null, call.request),
    PlaceOrder: () => {},
    WatchOrder: (call) => void call.write(call.request),
    ...handlers,
  } satisfies Partial<OrdersHandlers>;
  const recorded = Object.entries(all).map(([name, handler]) => [
    name,
    (call: (typeof calls)[0], done: never) => {
      calls.push(call);
      peers.add(call.getPeer());
      handler(call as never, done);
    },
  ]);
  const server = await startOrdersServer(
    Object.fromEntries(recorded),
    credentials,
  );
  cleanups.push(() => server.stop());
  const options = {
    ...ORDERS,
    address: server.address,
    tls: false,
    channelOptions: { 'grpc.enable_http_proxy': 0 },
  };
  return { server, calls, peers, options };
}

async function boot(options: GrpcClientOptions) {
  const app = await Test.createTestingModule({
    imports: [GrpcClientModule.register(OrdersClient, options)],
  }).compile();
  cleanups.push(() => app.close());
  await app.init();
  return { app, grpc: app.get(OrdersClient).grpc };
}

async function setUp(
  handlers: Partial<OrdersHandlers> = {},
  options: Options = {},
) {
  const served = await serve(handlers);
  return { ...served, ...(await boot({ ...served.options, ...options })) };
}

const failure = (work: Promise<unknown>): Promise<GrpcClientError> =>
  work.then(
    () => Promise.reject(new Error('The call succeeded')),
    (error) => error,
  );

const failWith =
  (code: number, details = 'no', metadata?: Metadata) =>
  (_call: unknown, done: (error: object) => void) =>
    done({ code, details, metadata });

const setting =
  (key: string, value: string): NonNullable<Options['interceptors']>[0] =>
  (options, nextCall) =>
    new InterceptingCall(nextCall(options), {
      start(metadata, listener, next) {
        metadata.add(key, value);
        next(metadata, listener);
      },
    });

describe('registration', () => {
  it('carries all calls on one connection, and keeps 64-bit numbers exact', async () => {
    const { grpc, peers } = await setUp({
      PlaceOrder: (call, done) => done(null, call.request),
    });
    const totalCents = '9007199254740993';
    const orders = await Promise.all(
      Array.from({ length: 50 }, () => grpc.call('placeOrder', { totalCents })),
    );
    expect(orders[49]).toEqual({ id: '', totalCents, state: 'PLACED' });
    expect([...peers]).toEqual([expect.stringContaining('127.0.0.1')]);
  });

  it('gives each client its own connection and metadata', async () => {
    const { options, calls, peers } = await serve();
    @Injectable()
    class OtherClient extends OrdersClient {}
    @Module({
      providers: [{ provide: 'key', useValue: 'b' }],
      exports: ['key'],
    })
    class KeyModule {}
    const app = await Test.createTestingModule({
      imports: [
        GrpcClientModule.register(OrdersClient, {
          ...options,
          metadata: { key: 'a' },
        }),
        GrpcClientModule.registerAsync(OtherClient, {
          imports: [KeyModule],
          inject: ['key'],
          useFactory: async (key: string) => ({
            ...options,
            metadata: { key },
          }),
        }),
      ],
    }).compile();
    cleanups.push(() => app.close());
    await app.get(OrdersClient).grpc.call('GetOrder', {});
    await app.get(OtherClient).grpc.call('GetOrder', {});
    expect(calls.map((call) => call.metadata.get('key'))).toEqual([
      ['a'],
      ['b'],
    ]);
    expect(peers.size).toBe(2);
  });

  it.each<[Options, string]>([
    [{ address: '' }, 'address must be host:port'],
    [{ address: 'https://me:hunter2@127.0.0.1' }, 'address must be host:port'],
    [{ proto: 'missing.proto' }, 'missing.proto'],
    [{ service: 'Orders' }, 'It has: shop.Orders'],
    [{ timeoutMs: NaN }, 'timeoutMs must be'],
    [{ streamTimeoutMs: 0 }, 'streamTimeoutMs must be'],
    [{ maxMessageBytes: -1 }, 'maxMessageBytes must be'],
    [{ tls: { ca: 'ca.pem' } }, 'tls needs PEM'],
    [{ tls: { key: 'hunter2' } }, 'tls needs PEM'],
    [{ metadata: { token: 'hunter2\n' } }, 'metadata "token"'],
    [{ metadata: { Connection: 'close' } }, 'metadata "Connection"'],
    [{ retry: { attempts: 6 } }, 'retry.attempts must be'],
    [{ retry: { codes: [] } }, 'retry.codes must'],
    [{ retry: { methods: ['Nope'] } }, 'no method "Nope"'],
  ])('refuses %j at start-up', async (wrong, cause) => {
    const { options } = await serve();
    const error = await failure(boot({ ...options, ...wrong }));
    expect(error).toBeInstanceOf(StartupError);
    expect(error.message).toContain('OrdersClient');
    expect(error.message).toContain(cause);
    expect(inspect(error)).not.toContain('hunter2');
  });

  it('keeps metadata that has spaces around its value', async () => {
    const { grpc, calls } = await setUp({}, { metadata: { tenant: ' a b ' } });
    await grpc.call('GetOrder', {});
    expect(calls[0].metadata.get('tenant')).toEqual(['a b']);
  });

  it('cancels calls at shutdown and refuses later ones', async () => {
    const { app, grpc, calls } = await setUp();
    const open = failure(grpc.call('PlaceOrder', {}));
    await eventually(() => expect(calls).toHaveLength(1));
    await app.close();
    expect((await open).code).toBe('CANCELLED');
    await eventually(() => expect(calls[0].cancelled).toBe(true));
    await expect(grpc.call('GetOrder', {})).rejects.toThrow('shutting down');
  });
});

describe('TLS', () => {
  const own = selfSigned('orders.test');
  const client = selfSigned('client.test');
  const trusted = { ca: own.cert, serverName: 'orders.test' };

  it.each<[string, Options['tls'], boolean, string]>([
    ['a trusted server', trusted, false, 'OK'],
    ['a client certificate', { ...trusted, ...client }, true, 'OK'],
    ['a missing client certificate', trusted, true, 'UNAVAILABLE'],
    [
      'an unknown authority',
      { serverName: 'orders.test' },
      false,
      'UNAVAILABLE',
    ],
    [
      'another name',
      { ...trusted, serverName: 'other.test' },
      false,
      'UNAVAILABLE',
    ],
  ])('%s', async (_case, tls, mutual, outcome) => {
    const pair = { private_key: own.key, cert_chain: own.cert };
    const { options } = await serve(
      {},
      ServerCredentials.createSsl(client.cert, [pair], mutual),
    );
    const { grpc } = await boot({ ...options, tls, retry: false });
    const code = await grpc.call('GetOrder', {}).then(
      () => 'OK',
      (error) => error.code,
    );
    expect(code).toBe(outcome);
  });

  it('is the default', async () => {
    const { grpc, calls } = await setUp({}, { tls: undefined, retry: false });
    expect((await failure(grpc.call('GetOrder', {}))).code).toBe('UNAVAILABLE');
    expect(calls).toEqual([]);
  });
});

describe('deadlines and cancellation', () => {
  it('tells the server the default deadlines', async () => {
    const { grpc, calls } = await setUp();
    const start = Date.now();
    await grpc.call('GetOrder', {});
    await grpc.stream('WatchOrder', {}).next();
    const [call, stream] = calls.map(
      (one) => Number(one.getDeadline()) - start,
    );
    expect(call / 30_000).toBeCloseTo(1, 0);
    expect(stream / 600_000).toBeCloseTo(1, 1);
  });

  it.each<[string, Options]>([
    ['server', {}],
    ['metadata function', { metadata: () => new Promise(() => {}) }],
    [
      'interceptor',
      {
        interceptors: [
          (options, next) =>
            new InterceptingCall(next(options), { start() {} }),
        ],
      },
    ],
  ])('ends at the deadline when the %s stalls', async (_case, options) => {
    const { grpc } = await setUp({ WatchOrder: () => {} }, options);
    const late = { code: 'DEADLINE_EXCEEDED', retryable: true };
    expect(
      await failure(grpc.call('PlaceOrder', {}, { timeoutMs: 50 })),
    ).toMatchObject(late);
    expect(
      await failure(grpc.stream('WatchOrder', {}, { timeoutMs: 50 }).next()),
    ).toMatchObject(late);
  });

  it.each(['signal', 'scope'])('is cancelled by its %s', async (source) => {
    const { app, grpc, calls } = await setUp();
    const abort = new AbortController();
    const { signal } = abort;
    let open!: Promise<GrpcClientError>;
    if (source === 'signal')
      open = failure(grpc.call('PlaceOrder', {}, { signal }));
    else {
      const work = () => (open = failure(grpc.call('PlaceOrder', {})));
      void failure(app.get(ScopeRunner).run(OrdersClient, work, { signal }));
    }
    await eventually(() => expect(calls).toHaveLength(1));
    abort.abort(new Error('Enough'));
    expect(await open).toMatchObject({ code: 'CANCELLED', details: 'Enough' });
    await eventually(() => expect(calls[0].cancelled).toBe(true));
  });

  it('sends nothing once aborted, and leaves no listener on a signal', async () => {
    const { grpc, calls } = await setUp();
    const aborted = grpc.call('GetOrder', {}, { signal: AbortSignal.abort() });
    expect((await failure(aborted)).code).toBe('CANCELLED');
    const { signal } = new AbortController();
    await grpc.call('GetOrder', {}, { signal });
    expect(calls).toHaveLength(1);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

describe('retries', () => {
  it.each<['GetOrder' | 'PlaceOrder', number, Options['retry'], number]>([
    ['GetOrder', status.UNAVAILABLE, {}, 4],
    ['GetOrder', status.UNAVAILABLE, false, 1],
    ['GetOrder', status.ABORTED, {}, 1],
    ['GetOrder', status.ABORTED, { codes: ['ABORTED'], attempts: 2 }, 2],
    ['PlaceOrder', status.UNAVAILABLE, {}, 1],
    ['PlaceOrder', status.UNAVAILABLE, { methods: ['PlaceOrder'] }, 4],
  ])(
    '%s, status %i, retry %j: %i attempts',
    async (method, code, retry, attempts) => {
      const { grpc, calls } = await setUp(
        { [method]: failWith(code) },
        { retry: retry && { delayMs: 1, ...retry } },
      );
      expect((await failure(grpc.call(method, {}))).code).toBe(status[code]);
      expect(calls).toHaveLength(attempts);
    },
  );

  it('returns the reply of a later attempt', async () => {
    let attempt = 0;
    const { grpc } = await setUp({
      GetOrder: (_call, done) =>
        ++attempt < 2
          ? done({ code: status.UNAVAILABLE })
          : done(null, { id: 'second' }),
    });
    expect((await grpc.call('GetOrder', {})).id).toBe('second');
  });
});

describe('errors', () => {
  it.each([
    [status.NOT_FOUND, 'NOT_FOUND', false, 502],
    [status.UNAUTHENTICATED, 'UNAUTHENTICATED', false, 502],
    [status.INTERNAL, 'INTERNAL', true, 502],
    [99, 'UNKNOWN', true, 502],
    [status.UNAVAILABLE, 'UNAVAILABLE', true, 503],
    [status.DEADLINE_EXCEEDED, 'DEADLINE_EXCEEDED', true, 504],
  ])('status %i is %s', async (sent, code, retryable, httpStatus) => {
    const { grpc } = await setUp({ PlaceOrder: failWith(sent) });
    const error = await failure(grpc.call('PlaceOrder', {}));
    expect(error).toBeInstanceOf(GrpcClientError);
    expect(error).toMatchObject({
      client: 'OrdersClient',
      method: '/shop.Orders/PlaceOrder',
      code,
      retryable,
      details: 'no',
    });
    expect(error.toHttpException().getStatus()).toBe(httpStatus);
  });

  it('keeps the pushback and bounds the text', async () => {
    const trailers = new Metadata();
    trailers.set('grpc-retry-pushback-ms', '7000');
    const { grpc } = await setUp({
      PlaceOrder: failWith(
        status.RESOURCE_EXHAUSTED,
        'x'.repeat(2000),
        trailers,
      ),
    });
    expect(await failure(grpc.call('PlaceOrder', {}))).toMatchObject({
      retryAfterMs: 7000,
      details: 'x'.repeat(500),
    });
  });

  it("is not retryable for a request over the server's size limit", async () => {
    const { grpc } = await setUp({}, { maxMessageBytes: 10_000_000 });
    const error = await failure(
      grpc.call('GetOrder', { id: 'x'.repeat(5_000_000) }),
    );
    expect(error).toMatchObject({
      code: 'RESOURCE_EXHAUSTED',
      retryable: false,
    });
  });

  it('limits messages both ways', async () => {
    const big = { id: 'x'.repeat(200) };
    const { grpc, calls } = await setUp(
      { GetOrder: (_call, done) => done(null, big) },
      { maxMessageBytes: 100 },
    );
    for (const request of [big, {}])
      expect(await failure(grpc.call('GetOrder', request))).toMatchObject({
        details: expect.stringContaining('larger than'),
        retryable: false,
      });
    expect(calls).toHaveLength(1);
  });

  it('holds no metadata, even when the server quotes it', async () => {
    const { grpc } = await setUp(
      {
        GetOrder: ({ metadata }, done) => {
          const token = String(metadata.get('authorization')).slice(7);
          const details = `${token} ${metadata.get('a').join()} ${metadata.get('b').join()}`;
          done({ code: status.UNAUTHENTICATED, details, metadata });
        },
      },
      {
        metadata: async () => ({ authorization: 'Bearer hunter2-token' }),
        interceptors: [setting('a', 'hunter2-a')],
      },
    );
    const error = await failure(
      grpc.call('GetOrder', {}, { metadata: { b: 'hunter2-b' } }),
    );
    expect(error.details).toBe('[redacted] [redacted] [redacted]');
    expect(inspect([error, grpc], { depth: 9 })).not.toContain('hunter2');
  });

  it.each([undefined, 5])(
    'still arrive when a metadata value is %s',
    async (value) => {
      const { grpc, calls } = await setUp(
        {},
        { metadata: { a: value as never } },
      );
      const abort = new AbortController();
      const open = failure(
        grpc.call('PlaceOrder', {}, { signal: abort.signal }),
      );
      await eventually(() => expect(calls).toHaveLength(1));
      abort.abort();
      expect((await open).code).toBe('CANCELLED');
    },
  );

  it('does not quote a malformed value from an interceptor', async () => {
    const { grpc } = await setUp(
      {},
      { interceptors: [setting('a', 'hunter2\n')], timeoutMs: 50 },
    );
    const error = await failure(grpc.call('GetOrder', {}));
    expect(error.message).toContain('not printable ASCII');
    expect(inspect(error)).not.toContain('hunter2');
  });
});

describe('streams', () => {
  it.each([undefined, 'DATA_LOSS'] as const)(
    'gives the messages in order, then the status (%s)',
    async (code) => {
      const ids = Array.from({ length: 40 }, (_, index) => String(index));
      const { grpc } = await setUp({
        WatchOrder: (call) => {
          for (const id of ids) call.write({ id });
          if (code) call.emit('error', { code: status[code] });
          else call.end();
        },
      });
      const seen: string[] = [];
      const read = async () => {
        for await (const { id } of grpc.stream('WatchOrder', {})) {
          seen.push(id);
          await grpc.call('GetOrder', {}); // lets the status overtake the loop
        }
      };
      expect(await read().catch((error) => error.code)).toBe(code);
      // On a failure, grpc-js drops the messages that it has not handed over yet.
      expect(seen).toEqual(code ? ids.slice(0, seen.length) : ids);
    },
  );

  it('cancels the call when the loop is left', async () => {
    const { grpc, calls } = await setUp();
    for await (const _ of grpc.stream('WatchOrder', {})) break;
    await eventually(() => expect(calls[0].cancelled).toBe(true));
  });

  it('is cancelled between two reads', async () => {
    const { grpc, calls } = await setUp();
    const abort = new AbortController();
    const stream = grpc.stream('WatchOrder', {}, { signal: abort.signal });
    await stream.next();
    abort.abort();
    await eventually(() => expect(calls[0].cancelled).toBe(true));
    expect((await failure(stream.next())).code).toBe('CANCELLED');
  });

  it('fails when the server dies halfway', async () => {
    const { grpc, server } = await setUp();
    const stream = grpc.stream('WatchOrder', {});
    await stream.next();
    server.stop();
    expect((await failure(stream.next())).retryable).toBe(true);
  });

  it('holds the server back while nobody reads', async () => {
    let written = 0;
    const { grpc } = await setUp({
      WatchOrder: (call) =>
        void (async () => {
          for (; written < 2000; written++) {
            if (!call.write({ id: 'x'.repeat(16_384) }))
              await once(call, 'drain');
          }
        })(),
    });
    await grpc.stream('WatchOrder', {}).next();
    for (let trip = 0; trip < 200; trip++) await grpc.call('GetOrder', {});
    expect(written).toBeLessThan(100);
  });
});

describe('in an application', () => {
  it("runs interceptors in order, and in each caller's scope", async () => {
    const seen: unknown[] = [];
    const { app, grpc, calls } = await setUp(
      {},
      {
        interceptors: [
          setting('order', 'first'),
          setting('order', 'second'),
          (options, nextCall) =>
            new InterceptingCall(nextCall(options), {
              start: (metadata, _listener, next) =>
                next(metadata, {
                  onReceiveStatus(result, pass) {
                    seen.push(ambient().scope?.caller.correlationId);
                    pass(result);
                  },
                }),
            }),
        ],
      },
    );
    for (const correlationId of ['one', 'two']) {
      await app
        .get(ScopeRunner)
        .run(OrdersClient, () => grpc.call('GetOrder', {}), {
          caller: { roles: [], correlationId },
        });
    }
    expect(calls[0].metadata.get('order').join(', ')).toBe('first, second');
    expect(seen).toEqual(['one', 'two']);
  });

  it("adds each call to its attempt's timeline", async () => {
    const { grpc } = await setUp({
      PlaceOrder: failWith(status.NOT_FOUND, 'no'),
    });
    const timeline = new Timeline();
    const caller = { roles: [], correlationId: 'one' };
    await withAmbient(
      { scope: { caller, cancellation: new Cancellation(), timeline } },
      async () => {
        await grpc.call('GetOrder', {});
        await failure(grpc.call('PlaceOrder', {}));
      },
    );
    expect(timeline.entries).toMatchObject([
      {
        client: 'OrdersClient',
        route: expect.stringMatching(/GetOrder$/),
        error: null,
      },
      { method: 'gRPC', error: 'NOT_FOUND' },
    ]);
  });

  it('connects as nobody, and gives each of many callers its own stream', async () => {
    const openers: unknown[] = [];
    const note = () => openers.push(ambient().scope);
    const { app, grpc, peers } = await setUp({
      WatchOrder: (call) => void call.write(call.request),
    });
    subscribe('net.client.socket', note);
    cleanups.push(() => unsubscribe('net.client.socket', note));
    const watch = async (id: string) => {
      for await (const order of grpc.stream('WatchOrder', { id }))
        return [order.id, ambient().scope?.caller.correlationId];
    };
    const ids = ['one', 'two', 'three'];
    const seen = await Promise.all(
      ids.map((id) =>
        app.get(ScopeRunner).run(OrdersClient, () => watch(id), {
          caller: { roles: [], correlationId: id },
        }),
      ),
    );
    expect(seen).toEqual(ids.map((id) => [id, id]));
    expect([openers, peers.size]).toEqual([[undefined], 1]);
  });

  it("passes on the request's id and trace, and never the upstream's 401", async () => {
    const { options, calls } = await serve({
      GetOrder: failWith(status.UNAUTHENTICATED, 'internal text'),
    });
    @Controller({ path: 'order', version: VERSION_NEUTRAL })
    class OrderController {
      constructor(private readonly orders: OrdersClient) {}

      @Get()
      find() {
        return this.orders.grpc.call('GetOrder', {});
      }
    }
    const app = await createCoreApp({
      imports: [GrpcClientModule.register(OrdersClient, options)],
      controllers: [OrderController],
    });
    cleanups.push(() => app.close());
    const headers = {
      'x-request-id': 'request-1',
      traceparent: `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`,
    };
    const reply = await request(app.server)
      .get('/order')
      .set(headers)
      .expect(502);
    expect(reply.text).not.toContain('internal text');
    expect(calls[0].metadata.getMap()).toMatchObject(headers);
  });
});
