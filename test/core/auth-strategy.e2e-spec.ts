import {
  Controller,
  Get,
  Injectable,
  Scope,
  UnauthorizedException,
} from '@nestjs/common';
import type { Request } from 'express';
import request from 'supertest';
import { AuthStrategy, type Identity } from '../../src/auth/index.js';
import { Settings } from '../../src/config/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { captureLogs } from '../support/logs.js';

@Controller('me')
class MeController {
  constructor(private readonly caller: CurrentCaller) {}

  @Get()
  me() {
    const { subject, roles, tenant } = this.caller;
    return { subject, roles, tenant };
  }
}

@AuthStrategy()
class HeaderLogin {
  identify(incoming: Request): Identity | undefined {
    const text = incoming.get('X-Identity');
    if (text === 'banned') throw new UnauthorizedException('Banned.');
    return text ? JSON.parse(text) : undefined;
  }
}

let disposals = 0;

@AuthStrategy()
@Injectable({ scope: Scope.REQUEST })
class SessionLogin implements Disposable {
  async identify(incoming: Request) {
    const subject = incoming.get('X-Session');
    return subject ? { subject, roles: ['admin'] } : undefined;
  }

  [Symbol.dispose]() {
    disposals++;
  }
}

const ann = { subject: 'ann', roles: ['user'], tenant: 'acme' };

describe('strategies beside API keys', () => {
  const logs = captureLogs();
  let app: TestApp;
  const get = (headers: Record<string, string>, path = '/me') =>
    request(app.url).get(path).set(headers);
  beforeAll(async () => {
    app = await createCoreApp({
      controllers: [MeController],
      providers: [HeaderLogin, SessionLogin],
      env: { API_KEYS: 'ops:admin:key', CORS_ORIGINS: 'https://app.example' },
      override: logs.override,
    });
  });
  afterAll(() => app.close());

  it('are asked in order, and before the keys', async () => {
    const key = { 'X-API-Key': 'key' };
    const session = { ...key, 'X-Session': 'bob' };
    await get({ ...session, 'X-Identity': JSON.stringify(ann) }).expect(
      200,
      ann,
    );
    await get(session).expect(200, /bob/);
    await get(key).expect(200, /ops/);
    await get({}).expect(401);
    await get({ ...session, 'X-Identity': 'banned' }).expect(401, /Banned/);
  });

  it("open the starter's own routes, and are disposed if request-scoped", async () => {
    disposals = 0;
    await get({ 'X-Session': 'bob' }, '/v1/tasks').expect(200);
    await get({ 'X-Identity': JSON.stringify(ann) }, '/admin/queues').expect(
      403,
    );
    expect(disposals).toBe(1);
  });

  it.each([
    ['https://other.example', 'id=1', 403],
    ['https://other.example', '', 404],
    ['https://app.example', 'id=1', 404],
    ['', 'id=1', 404],
  ])(
    'answer a write from "%s" with the cookie "%s" with %d',
    async (Origin, Cookie, status) => {
      await request(app.url)
        .post('/v1/tasks/unknown/cancel')
        .set({ 'X-Session': 'bob', Origin, Cookie })
        .expect(status);
    },
  );

  it.each([
    ['a subject', { subject: 7 }],
    ['roles', { roles: 'admin' }],
    ['a tenant', { tenant: 'a\0' }],
  ])('must give %s as text', async (field, change) => {
    await get({ 'X-Identity': JSON.stringify({ ...ann, ...change }) }).expect(
      500,
    );
    expect(
      logs.matching(`HeaderLogin.identify must give ${field}`),
    ).toHaveLength(1);
  });
});

describe('a strategy alone', () => {
  const open = closeAfterEach();

  it.each([
    ['development', HeaderLogin],
    [
      'production',
      { provide: HeaderLogin, useFactory: () => new HeaderLogin() },
    ],
  ])('is all that %s needs, and ends local mode', async (NODE_ENV, login) => {
    const app = await open(
      createCoreApp({
        controllers: [MeController],
        providers: [login],
        env: { NODE_ENV, HOST: '0.0.0.0' },
      }),
    );
    expect(app.get(Settings).isLocal).toBe(false);
    await request(app.url).get('/me').expect(401);
    await request(app.url)
      .get('/me')
      .set({ Host: 'api.example', 'X-Identity': JSON.stringify(ann) })
      .expect(200, ann);
  });
});
