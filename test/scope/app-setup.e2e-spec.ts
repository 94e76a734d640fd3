import { Controller, Injectable, Post, RawBody, Scope } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import {
  ExpressAdapter,
  type NestExpressApplication,
} from '@nestjs/platform-express';
import { once } from 'node:events';
import { get, type Server } from 'node:http';
import request from 'supertest';
import { AppSetup } from '../../src/scope/index.js';
import { createTestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';

@Controller('raw')
class RawController {
  @Post()
  raw(@RawBody() body: Buffer) {
    return body.toString();
  }
}

@AppSetup()
class TextSetup {
  setUp(app: NestExpressApplication) {
    app.useBodyParser('text', { limit: 1000 });
  }
}

@AppSetup()
class AsyncSetup {
  async setUp() {}
}

@AppSetup()
@Injectable({ scope: Scope.REQUEST })
class ScopedSetup {
  setUp() {}
}

const open = closeAfterEach();

it("adds a parser behind the starter's limit, and keeps raw bodies", async () => {
  const app = await open(
    createCoreApp({
      controllers: [RawController],
      providers: [TextSetup],
      env: { MAX_BODY_BYTES: '20' },
    }),
  );
  const post = (type: string, body: string) =>
    request(app.url).post('/raw').type(type).send(body);
  await post('text', 'plain').expect(201, 'plain');
  await post('json', '{ "a":  1.0 }').expect(201, '{ "a":  1.0 }');
  await post('text', 'a'.repeat(21)).expect(413, /MAX_BODY_BYTES/);
});

it.each([
  [AsyncSetup, 'AsyncSetup.setUp must not be async'],
  [ScopedSetup, 'must be singletons'],
])('refuses %p', async (setup, reason) => {
  await expect(createTestApp({ providers: [setup] })).rejects.toThrow(reason);
});

it("makes requests as Express wants them, and lets a WebSocket's take fields of its own", async () => {
  const app = await open(createCoreApp());
  const server: Server = app.server;
  const prototypes: unknown[] = [];
  server.prependOnceListener('request', (...messages) =>
    prototypes.push(...messages.map(Object.getPrototypeOf)),
  );
  await request(app.url).get('/health/live').expect(200);
  const express = app.get(HttpAdapterHost).httpAdapter.getInstance();
  expect(prototypes[0]).toBe(express.request);
  expect(prototypes[1]).toBe(express.response);

  const headers = { connection: 'upgrade', upgrade: 'websocket' };
  get(app.url, { headers }).on('error', () => {});
  const [handshake, socket] = await once(server, 'upgrade');
  socket.destroy();
  handshake.query = { room: 7 };
  expect(handshake.query).toEqual({ room: 7 });
});

it('serves from inside another Express application', async () => {
  const app = await open(createCoreApp());
  const inner = app.get(HttpAdapterHost).httpAdapter.getInstance();
  const outer = new ExpressAdapter().getInstance().use('/inner', inner);
  const { body } = await request(outer)
    .get('/inner/v1/tasks?state=failed')
    .expect(200);
  expect(body.data).toEqual([]);
});
