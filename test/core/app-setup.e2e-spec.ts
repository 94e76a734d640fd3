import { Controller, Injectable, Post, RawBody, Scope } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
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
