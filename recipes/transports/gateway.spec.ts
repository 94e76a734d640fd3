import {
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
} from '@nestjs/websockets';
import { IsInt } from 'class-validator';
import { EventEmitter, once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { io } from 'socket.io-client';
import { WebSocket } from 'ws';
import { Public, Roles } from '../../src/auth/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import { eventually, type TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { createCoreApp } from '../../test/support/core.js';
import {
  allDisposed,
  bearer,
  ProbeModule,
  Resource,
  tokenOf,
} from '../support/probe.js';
import { ReportsGateway } from './reports.gateway.js';
import { WsSetup } from './ws.setup.js';

class Count {
  @IsInt()
  count: number;
}

const steps = new EventEmitter();
const reply = (data: unknown) => ({ event: 'reply', data });

@WebSocketGateway()
class ProbeGateway {
  constructor(
    private readonly caller: CurrentCaller,
    private readonly resource: Resource,
  ) {}

  @SubscribeMessage('me')
  me() {
    return reply([this.caller.subject ?? 'nobody', this.resource.use()]);
  }

  @SubscribeMessage('open')
  @Public()
  open() {
    return this.me();
  }

  @SubscribeMessage('admin')
  @Roles('admin')
  admin(@MessageBody() { count }: Count) {
    return reply(count);
  }

  @SubscribeMessage('slow')
  async slow() {
    steps.emit('started');
    await once(steps, 'go');
    steps.emit('ended', this.resource.disposals);
  }

  async handleDisconnect() {
    await delay(30);
    steps.emit('left', this.resource.disposals);
  }
}

type Headers = Record<string, string>;

/** Each connects, and passes what it receives to `inbox`. */
const clients = {
  async 'socket.io'(
    url: string,
    extraHeaders: Headers,
    inbox: EventEmitter,
    auth = {},
  ) {
    const socket = io(url, { extraHeaders, auth, forceNew: true });
    socket.onAny((_, data) => inbox.emit('data', data));
    await new Promise<void>((resolve) => socket.once('connect', resolve));
    return {
      send: (event: string, data?: object) => socket.emit(event, data),
      close: () => socket.close(),
    };
  },
  async ws(url: string, headers: Headers, inbox: EventEmitter) {
    const socket = new WebSocket(url, { headers });
    socket.on('message', (text: Buffer) =>
      inbox.emit('data', JSON.parse(text.toString()).data),
    );
    await once(socket, 'open');
    return {
      send: (event: string, data?: object) =>
        socket.send(JSON.stringify({ event, data })),
      close: () => socket.close(),
    };
  },
};

describe.each([
  ['socket.io', []],
  ['ws', [WsSetup]],
] as const)('a gateway on %s', (library, setups) => {
  const open = closeAfterEach();
  let app: TestApp;
  beforeAll(async () => {
    app = await createCoreApp({
      imports: [ProbeModule],
      providers: [ReportsGateway, ProbeGateway, ...setups],
      env: { CORS_ORIGINS: 'https://app.example' },
    });
  });
  afterEach(allDisposed);
  afterAll(() => app.close());

  async function connect(headers: Headers = {}, url = app.url, auth = {}) {
    const inbox = new EventEmitter();
    const client = await open(clients[library](url, headers, inbox, auth));
    const ask = async (event: string, data?: object) => {
      client.send(event, data);
      return (await once(inbox, 'data'))[0];
    };
    return { ...client, ask };
  }

  it('is closed with a reason, unless public', async () => {
    const { ask } = await connect();
    expect(await ask('build')).toEqual({
      status: 'error',
      statusCode: 401,
      message: 'The credentials are missing or wrong.',
    });
    expect(await ask('open')).toEqual(['nobody', 1]);
  });

  it('enqueues as the caller', async () => {
    const { ask } = await connect(bearer('ann'));
    expect(await app.queue.waitFor(await ask('build'))).toMatchObject({
      result: 'A report for ann',
    });
  });

  it('checks roles and payloads', async () => {
    const ann = await connect(bearer('ann'));
    const ops = await connect(bearer('ops', 'admin'));
    expect(await ann.ask('admin', { count: 1 })).toMatchObject({
      statusCode: 403,
    });
    expect(await ops.ask('admin', { count: 1 })).toBe(1);
    expect(await ops.ask('admin', {})).toMatchObject({
      message: 'count must be an integer number',
    });
  });

  it('keeps providers for a connection, through its handleDisconnect', async () => {
    const { ask, close } = await connect(bearer('ann'));
    expect(await ask('me')).toEqual(['ann', 1]);
    expect(await ask('open')).toEqual(['nobody', 1]);
    close();
    expect(await once(steps, 'left')).toEqual([0]);
    expect(await allDisposed()).toBe(1);
  });

  it('disposes only after a handler that outlasts its client', async () => {
    const { send, close } = await connect(bearer('ann'));
    send('slow');
    await once(steps, 'started');
    close();
    await once(steps, 'left');
    // A later client's disposal shows that the first one's would have come by now.
    (await connect()).close();
    await eventually(() => expect(Resource.all[1].disposals).toBe(1));
    steps.emit('go');
    expect(await once(steps, 'ended')).toEqual([0]);
  });

  it.each([
    ['https://app.example', ['ann', 1]],
    ['https://other.example', { statusCode: 401 }],
  ])('answers a cookie from a page of %s with %j', async (origin, answer) => {
    const { ask } = await connect({ cookie: 'user=ann', origin });
    expect(await ask('me')).toMatchObject(answer);
  });

  it('serves the local admin, but no foreign page', async () => {
    const local = await open(
      createCoreApp({ providers: [ProbeGateway, Resource, ...setups] }),
    );
    const own = await connect({}, local.url);
    const foreign = await connect(
      { origin: 'https://other.example' },
      local.url,
    );
    expect(await own.ask('admin', { count: 1 })).toBe(1);
    expect(await foreign.ask('me')).toMatchObject({ statusCode: 403 });
  });

  if (library === 'socket.io') {
    it('takes a token from `auth`, but no other header', async () => {
      const ask = async (auth: object) =>
        (await connect({}, app.url, auth)).ask('me');
      expect(await ask(bearer('ann'))).toEqual(['ann', 1]);
      expect(await ask({ token: tokenOf('bob') })).toEqual(['bob', 2]);
      expect(await ask({ cookie: 'user=ann' })).toMatchObject({
        statusCode: 401,
      });
    });
  }
});
