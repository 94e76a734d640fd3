import type { ModuleMetadata } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { IsInt, IsString } from 'class-validator';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import {
  createServer,
  request as forward,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type ServerResponse,
} from 'node:http';
import {
  connect as connectTcp,
  createServer as createTcpServer,
  type AddressInfo,
  type Server,
  type Socket,
} from 'node:net';
import { buffer } from 'node:stream/consumers';
import {
  HttpClientFactory,
  HttpClientModule,
  type HttpClientError,
  type HttpClientOptions,
} from '../../src/http-client/index.js';
import { Cancellation, withAmbient } from '../../src/scope/index.js';
import { closeAfterEach } from '../support/cleanup.js';

export class Note {
  @IsInt()
  id: number;

  @IsString()
  text: string;
}

export interface Seen {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
  /** 1 for the server's first request. */
  number: number;
  at: number;
}

export type Answer = (response: ServerResponse, request: Seen) => unknown;

/** Text and bytes go as they are, anything else as JSON. */
export function reply(status = 200, body: unknown = '', headers = {}) {
  const isRaw = typeof body === 'string' || Buffer.isBuffer(body);
  return (response: ServerResponse) =>
    response
      .writeHead(status, {
        ...(!isRaw && { 'content-type': 'application/json' }),
        ...headers,
      })
      .end(isRaw ? body : JSON.stringify(body));
}

export const ok = reply(200, 'ok');
export const hang: Answer = () => {};
export const reset: Answer = (response) => response.socket?.resetAndDestroy();

/** A new key and its certificate for 127.0.0.1, kept in memory. */
export function selfSigned(name: string) {
  const command = `req -x509 -newkey rsa:2048 -nodes -keyout - -days 1 -subj /CN=${name} -addext subjectAltName=IP:127.0.0.1`;
  const pem = execFileSync('openssl', command.split(' '), { stdio: 'pipe' });
  const split = pem.indexOf('-----BEGIN CERTIFICATE');
  return { key: pem.subarray(0, split), cert: pem.subarray(split) };
}

/** The error of a call that must fail. */
export function failure(call: Promise<unknown>): Promise<HttpClientError> {
  return call.then(
    () => Promise.reject(new Error('The call succeeded')),
    (error) => error,
  );
}

export async function all<T>(items: AsyncIterable<T>) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

export function times<T>(count: number, work: (index: number) => Promise<T>) {
  return Promise.all(Array.from({ length: count }, (_, index) => work(index)));
}

/** Call it at the top of a spec. All that it makes is closed after each test. */
export function useHttp() {
  const closing = closeAfterEach();
  beforeEach(() => {
    for (const name in process.env)
      if (/_proxy$/i.test(name)) delete process.env[name];
  });

  /** Starts any server on loopback, and keeps count of its connections. */
  async function listen(server: Server, host = '127.0.0.1', wanted = 0) {
    const sockets = { open: new Set<Socket>(), total: 0 };
    server.on('connection', (socket) => {
      sockets.total++;
      sockets.open.add(socket);
      socket.on('close', () => sockets.open.delete(socket));
      socket.on('error', () => {});
    });
    await once(server.listen(wanted, host), 'listening');
    const { port } = server.address() as AddressInfo;
    return closing({
      port,
      url: `http://${host}:${port}`,
      sockets,
      close() {
        server.close();
        sockets.open.forEach((socket) => socket.destroy());
      },
    });
  }

  /** Gives the answers in turn, and then the last one again. */
  async function serve(...answers: Answer[]) {
    const requests: Seen[] = [];
    const handle = async (request: IncomingMessage, out: ServerResponse) => {
      const { method = '', url = '', headers } = request;
      const body = await buffer(request);
      const number = requests.length + 1;
      requests.push({ method, url, headers, body, number, at: Date.now() });
      await (answers[number - 1] ?? answers.at(-1))(out, requests[number - 1]);
    };
    const server = createServer(
      { keepAliveTimeout: 60_000 },
      (request, out) => void handle(request, out).catch(() => out.destroy()),
    );
    return { ...(await listen(server)), requests };
  }

  /** Answers each request with whatever bytes `answer` writes. */
  function serveRaw(answer: (socket: Socket) => unknown) {
    return listen(
      createTcpServer({ noDelay: true }, (socket) =>
        socket.on('data', () => answer(socket)),
      ),
    );
  }

  /** A forward proxy that notes what it is asked for. */
  async function startProxy() {
    const seen: string[] = [];
    const credentials: unknown[] = [];
    const server = createServer((request, out) => {
      const { method, url = '', headers } = request;
      seen.push(`${method} ${url}`);
      credentials.push(headers['proxy-authorization']);
      const relay = forward(url, { method, headers }, (answer) =>
        answer.pipe(out.writeHead(answer.statusCode ?? 502, answer.headers)),
      );
      request.pipe(relay).on('error', () => out.destroy());
    }).on('connect', ({ url = '' }, near) => {
      seen.push(`CONNECT ${url}`);
      const far = connectTcp(Number(url.split(':')[1]), '127.0.0.1');
      near.write('HTTP/1.1 200 OK\r\n\r\n');
      near.on('close', () => far.destroy());
      near
        .pipe(far)
        .on('error', () => {})
        .pipe(near);
    });
    return { ...(await listen(server)), seen, credentials };
  }

  /** Modules alone, with no database and no web server. */
  async function boot(metadata: ModuleMetadata) {
    const logs: string[] = [];
    const at =
      (level: string) =>
      (...parts: unknown[]) =>
        logs.push(
          `${level} ${parts.map((part) => JSON.stringify(part)).join(' ')}`,
        );
    const app = await Test.createTestingModule(metadata).compile();
    app.useLogger({
      log: at('log'),
      debug: at('debug'),
      warn: at('warn'),
      error: at('error'),
    });
    await (await closing(app)).init();
    return { app, logs, factory: app.get(HttpClientFactory) };
  }

  /** One client named Api, with the default settings but for a short backoff. */
  async function connect(
    baseUrl: string,
    options: Partial<HttpClientOptions> = {},
  ) {
    const booted = await boot({
      imports: [
        HttpClientModule.forRoot({
          defaults: { resilience: { retry: { delayMs: 1 } } },
        }),
        HttpClientModule.register('Api', { baseUrl, ...options }),
      ],
    });
    return { ...booted, http: booted.factory.get('Api') };
  }

  /** A server and its client. */
  async function pair(
    options: Partial<HttpClientOptions>,
    ...answers: Answer[]
  ) {
    const upstream = await serve(...answers);
    return { ...upstream, ...(await connect(upstream.url, options)) };
  }

  return { closing, listen, serve, serveRaw, startProxy, boot, connect, pair };
}

/** Runs `work` as a user of `tenant`, as a request or a task would. */
export function asTenant<T>(tenant: string, work: () => T): T {
  const caller = { subject: tenant, tenant, roles: [], correlationId: tenant };
  return withAmbient(
    { scope: { caller, cancellation: new Cancellation() } },
    work,
  );
}
