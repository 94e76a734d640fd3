import { HttpService } from '@nestjs/axios';
import {
  Controller,
  Get,
  Injectable,
  Module,
  Param,
  Scope,
} from '@nestjs/common';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';
import request from 'supertest';
import { Task } from '../../src/background-task/index.js';
import {
  HttpClient,
  HttpClientFactory,
  HttpClientModule,
  type HttpClientOptions,
  type HttpHandler,
  type HttpNext,
  type HttpRequest,
} from '../../src/http-client/index.js';
import { ScopeRunner } from '../../src/scope/index.js';
import { eventually, type TestApp } from '../../src/testing/index.js';
import {
  createStores,
  describeOnBackends,
  type Stores,
} from '../support/backends.js';
import { createCoreApp } from '../support/core.js';
import { captureLogs } from '../support/logs.js';
import {
  failure,
  hang,
  Note,
  ok,
  reply,
  reset,
  times,
  useHttp,
  type Answer,
} from './support.js';

const { closing, serve, boot, pair } = useHttp();
const note = { id: 1, text: 'a' };
/** For clients that make no call, or whose calls are scripted. */
const baseUrl = 'http://notes.invalid';

@Injectable()
class NotesClient {
  constructor(
    readonly http: HttpClient,
    readonly service: HttpService,
  ) {}

  find(id: number) {
    return this.http.get('/notes/{id}', {
      params: { id },
      response: Note,
      query: { key: 'secret-query' },
    });
  }
}

@Injectable()
class MailClient {
  constructor(readonly http: HttpClient) {}
}

describe('registration', () => {
  it.each(['exported', 'registered'])(
    'gives two clients, %s in three modules, one pool and one log line a call each',
    async (how) => {
      const [notes, mail] = [await serve(ok), await serve(ok)];
      const connection = { max: 1 };
      const register = () => [
        HttpClientModule.register(NotesClient, {
          baseUrl: notes.url,
          connection,
          auth: { bearer: 'n' },
        }),
        HttpClientModule.register(MailClient, {
          baseUrl: mail.url,
          connection,
          headers: { 'x-mail': 'm' },
        }),
      ];
      @Module({ imports: register(), exports: [HttpClientModule] })
      class ClientsModule {}

      const users = [1, 2, 3].map(() => {
        @Injectable()
        class User {
          constructor(
            readonly notes: NotesClient,
            readonly mail: MailClient,
          ) {}
        }
        @Module({
          imports: how === 'exported' ? [ClientsModule] : register(),
          providers: [User],
        })
        class UserModule {}
        return { User, UserModule };
      });
      const { app, logs } = await boot({
        imports: users.map(({ UserModule }) => UserModule),
      });
      for (const { User } of users) {
        await app.get(User).notes.http.get('/');
        await app.get(User).mail.http.get('/');
      }

      expect([notes.sockets.total, mail.sockets.total]).toEqual([1, 1]);
      for (const name of ['NotesClient', 'MailClient'])
        expect(
          logs.filter((line) => line.includes(`${name}: GET /`)),
        ).toHaveLength(3);
      const own = ({ headers }: (typeof notes.requests)[0]) => [
        headers.authorization,
        headers['x-mail'],
      ];
      expect(notes.requests.map(own)).toEqual(
        Array(3).fill(['Bearer n', undefined]),
      );
      expect(mail.requests.map(own)).toEqual(Array(3).fill([undefined, 'm']));
    },
  );

  it('binds a client to an abstract class, with options from another module', async () => {
    abstract class Notes {
      abstract find(id: number): Promise<Note>;
    }
    const { url } = await serve(reply(200, note));
    @Module({
      providers: [{ provide: 'URL', useValue: url }],
      exports: ['URL'],
    })
    class UrlModule {}
    const { app, factory } = await boot({
      imports: [
        HttpClientModule.registerAsync(
          { provide: Notes, useClass: NotesClient },
          {
            imports: [UrlModule],
            inject: ['URL'],
            useFactory: async (baseUrl: string) => ({ baseUrl, name: 'notes' }),
          },
        ),
      ],
    });
    expect(await app.get(Notes).find(1)).toEqual(note);
    expect(factory.breakerStates()).toEqual({ notes: 'closed' });
    expect(() => factory.get('mail')).toThrow(
      'No HTTP client is registered as mail',
    );
  });

  it("lays a client's options over its policy, and that over the defaults", async () => {
    const { url: baseUrl, requests } = await serve(reply(503));
    const { factory } = await boot({
      imports: [
        HttpClientModule.register('plain', { baseUrl }),
        HttpClientModule.register('shared', { baseUrl, policy: 'keen' }),
        HttpClientModule.register('own', {
          baseUrl,
          policy: 'keen',
          resilience: { retry: { retries: 2 } },
          headers: { 'x-a': 'own' },
        }),
        HttpClientModule.forRootAsync({
          useFactory: async () => ({
            defaults: {
              headers: { 'X-A': 'all', 'X-B': 'all' },
              resilience: { retry: { retries: 1, delayMs: 0 } },
            },
            policies: {
              keen: { retry: { retries: 5 }, breaker: { failures: 6 } },
            },
          }),
        }),
      ],
    });
    const attempts = async (name: string) =>
      (await failure(factory.get(name).get('/'))).attempts;
    expect([
      await attempts('plain'),
      await attempts('shared'),
      await attempts('own'),
    ]).toEqual([2, 6, 3]);
    expect(factory.breakerStates()).toEqual({
      plain: 'closed',
      shared: 'open',
      own: 'closed',
    });
    expect(requests.at(-1)?.headers).toMatchObject({
      'x-a': 'own',
      'x-b': 'all',
    });
  });
});

describe('start-up', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Scoped {
    handle = (request: HttpRequest, next: HttpNext) => next(request);
  }

  @Injectable()
  class Needy {
    constructor(readonly scoped: Scoped) {}
    handle = (request: HttpRequest, next: HttpNext) => next(request);
  }

  @Module({ providers: [Scoped], exports: [Scoped] })
  class ScopedModule {}

  it.each<
    [string, Partial<HttpClientOptions> & { imports?: (typeof ScopedModule)[] }]
  >([
    ['baseUrl must be an http', { baseUrl: undefined }],
    ['baseUrl must be an http', { baseUrl: 'localhost:3000' }],
    [
      'baseUrl must hold no credentials',
      { baseUrl: 'http://me:hunter2@notes.invalid' },
    ],
    ['origins must be', { origins: ['crm.example'] }],
    ['origins must be', { origins: ['https://crm.example/v1'] }],
    ['redirectOrigins must be', { redirectOrigins: ['https://a*.example'] }],
    [
      "origins: 'public' cannot see",
      {
        origins: 'public',
        connection: { proxy: 'http://me:hunter2@proxy.invalid' },
      },
    ],
    ['no policy is named "keen"', { policy: 'keen' }],
    ['resilience.deadlineMs must be', { resilience: { deadlineMs: NaN } }],
    [
      'resilience.retry.retries must be',
      { resilience: { retry: { retries: -1 } } },
    ],
    [
      'breaker.failures must not exceed',
      { resilience: { breaker: { window: 5 } } },
    ],
    ['connection.max must be', { connection: { max: 0 } }],
    ['connection.proxy must be', { connection: { proxy: 'me:hunter2@proxy' } }],
    [
      'connection.tls cannot be used',
      { connection: { tls: { key: 'hunter2' } } },
    ],
    ['the header x-a holds', { headers: { 'x-a': 'hunter2\n' } }],
    ['the credential in auth', { auth: { apiKey: 'hunter2\n' } }],
    ['auth.bearer is empty', { auth: { bearer: '' } }],
    [
      'auth.oauth2 needs',
      {
        auth: {
          oauth2: { tokenUrl: baseUrl, clientId: '', clientSecret: 'hunter2' },
        },
      },
    ],
    ['Needy cannot be injected', { handlers: [Needy] }],
    [
      'Needy cannot be injected',
      { handlers: [Needy], imports: [ScopedModule] },
    ],
    [
      'Scoped cannot be injected',
      { handlers: [Scoped], imports: [ScopedModule] },
    ],
  ])('fails with "%s" (%#)', async (cause, options) => {
    const error = await failure(
      boot({
        imports: [
          HttpClientModule.register(NotesClient, { baseUrl, ...options }),
        ],
      }),
    );
    expect(error.message).toContain(`The HTTP client NotesClient: ${cause}`);
    expect(inspect(error)).not.toContain('hunter2');
  });

  it.each([
    [
      'registered twice with different options',
      NotesClient,
      { maxRedirects: 1 },
    ],
    ['another client has this name', 'NotesClient', {}],
  ])('fails with "%s"', async (cause, second, options) => {
    const imports = [
      HttpClientModule.register(NotesClient, { baseUrl }),
      HttpClientModule.register(second, { baseUrl, ...options }),
    ];
    await expect(boot({ imports })).rejects.toThrow(cause);
  });
});

describe('handlers', () => {
  const signing = (name: string): HttpHandler => ({
    handle(request, next) {
      request.headers.via = `${request.headers.via ?? ''} ${name}`.trim();
      return next(request);
    },
  });

  it('run in order, once per call or once per attempt on a fresh copy', async () => {
    const { url, requests } = await serve(reply(503), ok);
    const seen: unknown[] = [];
    const watching = (name: string): HttpHandler => ({
      handle(request, next) {
        seen.push([name, request.call.attempts, request.headers['x-api-key']]);
        return signing(name).handle(request, next);
      },
    });
    @Injectable()
    class Observer {
      constructor(factory: HttpClientFactory) {
        factory.addHandler(signing('added'));
      }
    }
    const { factory } = await boot({
      providers: [Observer],
      imports: [
        HttpClientModule.forRoot({
          defaults: {
            handlers: [signing('all')],
            attemptHandlers: [signing('all-attempts')],
            resilience: { retry: { delayMs: 0 } },
          },
        }),
        HttpClientModule.register('Api', {
          baseUrl: url,
          auth: { apiKey: 'k' },
          handlers: [signing('own'), watching('call')],
          attemptHandlers: [watching('attempt')],
        }),
      ],
    });
    await factory.get('Api').get('/');
    expect(requests.map(({ headers }) => headers.via)).toEqual(
      Array(2).fill('added all own call all-attempts attempt'),
    );
    expect(seen).toEqual([
      ['call', 0, undefined],
      ['attempt', 1, 'k'],
      ['attempt', 2, 'k'],
    ]);
  });

  it('and token providers are injected, whether or not a module provides them', async () => {
    @Injectable()
    class Vault {
      token = 'from the constructor';
      getToken = async () => ({ token: this.token });
    }
    @Module({ providers: [Vault], exports: [Vault] })
    class VaultModule {}
    @Injectable()
    class Signer implements HttpHandler {
      constructor(private readonly vault: Vault) {}
      handle(request: HttpRequest, next: HttpNext) {
        return signing(this.vault.token).handle(request, next);
      }
    }
    const { url, requests } = await serve(ok);
    const { app, factory } = await boot({
      imports: [
        HttpClientModule.register('Api', {
          baseUrl: url,
          imports: [VaultModule],
          handlers: [Signer],
          auth: { bearer: Vault },
        }),
      ],
    });
    app.get(Vault).token = 'shared';
    await factory.get('Api').get('/');
    expect(requests[0].headers).toMatchObject({
      via: 'shared',
      authorization: 'Bearer shared',
    });
  });

  it('may answer by themselves, and cannot outlast an attempt', async () => {
    const cache: HttpHandler = {
      handle: async () => ({
        status: 200,
        headers: {},
        body: Buffer.from('cached'),
      }),
    };
    expect(await (await pair({ handlers: [cache] }, ok)).http.get('/')).toBe(
      'cached',
    );
    const stuck: HttpHandler = { handle: () => new Promise(() => {}) };
    const { http } = await pair(
      { attemptHandlers: [stuck], resilience: { attemptTimeoutMs: 5 } },
      ok,
    );
    await expect(http.get('/')).rejects.toThrow('attempt timeout of 5 ms');
  });

  it('pass on the correlation id, but the caller only if asked to', async () => {
    const caller = {
      subject: 'zoë',
      roles: ['a,b', 'c'],
      tenant: 't',
      correlationId: 'id-1',
    };
    const headersWith = async (forwardCaller?: boolean) => {
      const { app, http, requests } = await pair({ forwardCaller }, ok);
      await app
        .get(ScopeRunner)
        .run(HttpClientFactory, () => http.get('/'), { caller });
      return Object.entries(requests[0].headers).filter(([name]) =>
        name.startsWith('x-'),
      );
    };
    expect(await headersWith()).toEqual([['x-request-id', 'id-1']]);
    expect(Object.fromEntries(await headersWith(true))).toMatchObject({
      'x-caller-subject': 'zo%C3%AB',
      'x-caller-roles': 'a%2Cb,c',
      'x-caller-tenant': 't',
    });
  });
});

describe("axios interceptors on a client's HttpService", () => {
  async function intercepted(...answers: Answer[]) {
    const upstream = await serve(...answers);
    const options = {
      baseUrl: upstream.url,
      resilience: { retry: { delayMs: 0 } },
    };
    const { app } = await boot({
      imports: [NotesClient, MailClient].map((client) =>
        HttpClientModule.register<object>(client, options),
      ),
    });
    const { http, service } = app.get(NotesClient);
    const statuses: number[] = [];
    service.axiosRef.interceptors.request.use((config) => {
      config.headers.set('X-Signature', 'secret-signature');
      return { ...config, params: { v: 2 } };
    });
    service.axiosRef.interceptors.response.use((response) => {
      statuses.push(response.status);
      return response;
    });
    return { ...upstream, http, statuses, other: app.get(MailClient).http };
  }

  it('see each attempt of that client, and of no other', async () => {
    const { http, other, requests, statuses } = await intercepted(
      reset,
      reply(503),
      reply(200, note),
    );
    expect(await http.put('/?a=1', { body: note, response: Note })).toEqual(
      note,
    );
    await other.get('/');
    expect(statuses).toEqual([503, 200]);
    expect(requests[2]).toMatchObject({
      url: '/?a=1&v=2',
      headers: {
        'x-signature': 'secret-signature',
        'content-type': 'application/json',
      },
    });
    expect(requests[3].headers).not.toHaveProperty('x-signature');
  });

  it('leave streams and multipart intact', async () => {
    const { http } = await intercepted((out, { headers, body }) =>
      out.end(`${headers['content-type']} ${String(body)}`),
    );
    const { body } = await http.stream('/', {
      method: 'POST',
      body: Readable.from(['a']),
    });
    expect(await text(body)).toBe('application/octet-stream a');
    const form = new FormData();
    form.set('title', 'a');
    expect(await http.post('/', { body: form })).toMatch(
      /^multipart\/form-data; boundary=.*name="title"/s,
    );
    expect(await http.post('/')).toBe('undefined ');
  });

  it('have what they add struck from errors', async () => {
    const { http } = await intercepted(reply(403, 'secret-signature is wrong'));
    expect(await failure(http.get('/'))).toMatchObject({
      body: '[redacted] is wrong',
    });
  });
});

describe('in a controller', () => {
  @Controller('relay')
  class RelayController {
    constructor(private readonly notes: NotesClient) {}

    @Get(':status')
    relay(@Param('status') status: string) {
      return this.notes.http.get('/{status}', { params: { status } });
    }
  }

  it("an error becomes 502, 503 or 504 without the upstream's words, and the trace is passed on", async () => {
    const { url, requests } = await serve((out, seen) =>
      seen.url === '/reset'
        ? reset(out, seen)
        : reply(Number(seen.url.slice(1)), 'inner words', {
            'retry-after': 60,
          })(out),
    );
    const app = await closing(
      createCoreApp({
        controllers: [RelayController],
        imports: [
          HttpClientModule.register(NotesClient, {
            baseUrl: url,
            resilience: {
              retry: false,
              breaker: { failures: 4, openMs: 60_000 },
            },
          }),
        ],
      }),
    );
    const trace = '0af7651916cd43dd8448eb211c80319c';
    const answers = [];
    for (const status of [401, 404, 500, 'reset', 408, 429, 200]) {
      const answer = await request(app.url)
        .get(`/relay/${status}`)
        .set({
          'X-Request-Id': 'id-1',
          traceparent: `00-${trace}-b7ad6b7169203331-01`,
        });
      expect(answer.text).not.toContain('inner words');
      answers.push([answer.status, 'retry-after' in answer.headers]);
    }
    expect(answers).toEqual([
      [502, false],
      [502, false],
      [502, false],
      [502, false],
      [504, false],
      [503, true],
      [503, true],
    ]);
    expect(requests).toHaveLength(6);
    expect(requests[0].headers).toMatchObject({
      'x-request-id': 'id-1',
      traceparent: expect.stringContaining(trace),
    });
  });
});

describeOnBackends('in a task', (backend) => {
  @Task({ name: 'notes.fetch', attempts: 2, backoff: { delayMs: 1 } })
  class FetchTask {
    constructor(private readonly notes: NotesClient) {}

    async run() {
      return (await this.notes.find(1)).text;
    }
  }

  let stores: Stores;
  beforeAll(async () => (stores = await createStores(backend)));
  afterAll(() => stores.close());

  async function start(...answers: Answer[]) {
    const upstream = await serve(...answers);
    const logs = captureLogs();
    const client = HttpClientModule.register(NotesClient, {
      baseUrl: upstream.url,
      auth: { bearer: 'secret-token' },
      forwardCaller: true,
      resilience: {
        retry: false,
        attemptTimeoutMs: 120_000,
        deadlineMs: 120_000,
      },
    });
    const app = await closing(
      createCoreApp({
        env: stores.env,
        imports: [client],
        providers: [FetchTask],
        override: logs.override,
      }),
    );
    const caller = { subject: 'ann', roles: [], correlationId: 'id-1' };
    const { id } = await app
      .get(ScopeRunner)
      .run(NotesClient, () => app.queue.enqueue(FetchTask), { caller });
    return { ...upstream, app, logs, id };
  }

  it('a permanent error is not retried, and no secret is logged or stored', async () => {
    const { app, id, logs, requests } = await start((out, { url, headers }) =>
      reply(403, { url, headers })(out),
    );
    const task = await app.queue.waitFor(id);
    expect(task).toMatchObject({
      state: 'failed',
      attempts: 1,
      error: { name: 'HttpForbiddenError' },
    });
    expect(requests).toMatchObject([
      { headers: { 'x-caller-subject': 'ann', 'x-request-id': 'id-1' } },
    ]);
    expect(logs.matching('[redacted]')).not.toEqual([]);
    expect(JSON.stringify([task, logs.lines])).not.toContain('secret-');
  });

  it("the task's next attempt waits for Retry-After", async () => {
    const { app, id, requests } = await start(
      reply(429, '', { 'retry-after': 1 }),
      reply(200, note),
    );
    expect(await app.queue.waitFor(id)).toMatchObject({
      state: 'succeeded',
      attempts: 2,
      result: 'a',
    });
    expect(requests[1].at - requests[0].at).toBeGreaterThanOrEqual(1000);
  });

  it('cancelling the task ends its call, which was handed no signal', async () => {
    const { app, id, requests, sockets } = await start(hang);
    await eventually(() => expect(requests).toHaveLength(1));
    const [socket] = sockets.open;
    await app.queue.cancel(id);
    await eventually(() => expect(socket.destroyed).toBe(true));
    expect(await app.queue.waitFor(id)).toMatchObject({ state: 'cancelled' });
  });
});

describe('mockClient', () => {
  let app: TestApp;
  beforeAll(async () => {
    const oauth2 = {
      tokenUrl: `${baseUrl}/token`,
      clientId: 'me',
      clientSecret: 's',
    };
    app = await createCoreApp({
      imports: [
        HttpClientModule.register(NotesClient, {
          baseUrl: `${baseUrl}/api`,
          auth: { apiKey: 'k' },
          resilience: { retry: { delayMs: 0 } },
        }),
        HttpClientModule.register('Mail', { baseUrl, auth: { oauth2 } }),
      ],
    });
  });
  afterAll(() => app.close());

  it('answers from a script while the real pipeline runs', async () => {
    const mock = app
      .mockClient(NotesClient)
      .on(
        'GET /api/notes/1',
        { networkError: true },
        { status: 503 },
        { body: note },
        { body: {} },
      );
    expect(await app.get(NotesClient).find(1)).toBeInstanceOf(Note);
    await expect(app.get(NotesClient).find(1)).rejects.toThrow('id must be');
    expect(mock.requests).toMatchObject(
      Array(4).fill({
        method: 'GET',
        path: '/api/notes/1',
        query: { key: 'secret-query' },
        headers: { 'x-api-key': 'k' },
      }),
    );
  });

  it('matches a query if one is given, records bodies, and serves streams', async () => {
    const { http } = app.get(NotesClient);
    const mock = app
      .mockClient(NotesClient)
      .on('PUT /api?n=1', { body: 'one' })
      .on('PUT /api?n=0', { body: 'zero' })
      .on('POST /api', { body: 'out' });
    expect(
      await times(2, (n) => http.put('', { query: { n }, body: note })),
    ).toEqual(['zero', 'one']);
    const { body } = await http.stream('', {
      method: 'POST',
      body: Readable.from(['in']),
    });
    expect(await text(body)).toBe('out');
    expect(mock.requests.map(({ body }) => body)).toEqual([note, note, 'in']);
  });

  it('sets each cookie apart', async () => {
    const cookies = ['a=1', 'b=2'];
    app.mockClient(NotesClient).on('GET /api', { cookies });
    expect(
      await app.get(NotesClient).http.get('', { full: true }),
    ).toMatchObject({ cookies });
  });

  it('stands in for the token server too', async () => {
    const mock = app
      .mockClient('Mail')
      .on('POST /token', { body: { access_token: 'abc' } })
      .on('GET /', {});
    await app.get(HttpClientFactory).get('Mail').get('/');
    expect(mock.requests[1].headers.authorization).toBe('Bearer abc');
  });

  it('fails the test at close for an unexpected request, even one whose error was swallowed', async () => {
    const own = await createCoreApp({
      imports: [HttpClientModule.register(NotesClient, { baseUrl })],
    });
    own.mockClient(NotesClient);
    await failure(own.get(NotesClient).http.delete('/notes'));
    await expect(own.close()).rejects.toThrow(
      'Unexpected requests: DELETE /notes',
    );
  });
});
