import { Controller, Get, Post, Sse } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { createHash, randomUUID } from 'node:crypto';
import { of } from 'rxjs';
import request from 'supertest';
import {
  Authenticator,
  AuthModule,
  Public,
  Roles,
} from '../../src/auth/index.js';
import { Settings } from '../../src/config/index.js';
import { parseSettings } from '../../src/config/parse-settings.js';
import { CurrentCaller } from '../../src/scope/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../support/core.js';

@Controller()
class ProbeController {
  constructor(private readonly caller: CurrentCaller) {}

  @Get('me')
  me() {
    return { subject: this.caller.subject, roles: this.caller.roles };
  }

  @Post('write')
  write() {}

  @Sse('events')
  events() {
    return of({ data: this.caller.subject });
  }

  @Public()
  @Get('open')
  open() {
    return this.me();
  }

  @Roles('admin')
  @Get('admin')
  admin() {}
}

@Public()
@Controller('lobby')
class LobbyController {
  @Get()
  open() {}

  @Roles('admin')
  @Get('office')
  office() {}
}

const controllers = [ProbeController, LobbyController];
const [adminKey, userKey, hashedKey] = ['a', 'u:', 'h'].map(
  (prefix) => prefix + randomUUID(),
);
const digest = createHash('sha256').update(hashedKey).digest('hex');

describe('API keys', () => {
  let app: TestApp;
  const get = (path: string) => request(app.url).get(path);
  beforeAll(async () => {
    const API_KEYS = `ops:admin:${adminKey}, ann:User:${userKey},bob:user:SHA256:${digest}`;
    app = await createCoreApp({ controllers, env: { API_KEYS } });
  });
  afterAll(() => app.close());

  it('closes a route without decorators, and challenges a browser', async () => {
    await get('/me')
      .expect(401)
      .expect('Content-Type', /problem\+json/)
      .expect('WWW-Authenticate', /^Basic realm=.*Bearer/);
  });

  it('takes a key as X-API-Key, as a bearer token and as a Basic password', async () => {
    const ann = { subject: 'ann', roles: ['user'] };
    await get('/me').set('X-API-Key', userKey).expect(200, ann);
    await get('/me').set('Authorization', `bearer ${userKey}`).expect(200, ann);
    await get('/me').auth('ops', userKey).expect(200, ann);
  });

  it('takes a key that is configured as a hash, but not the hash', async () => {
    await get('/me').set('X-API-Key', hashedKey).expect(200, /bob/);
    await get('/me').set('X-API-Key', digest).expect(401);
    await get('/me').set('X-API-Key', `sha256:${digest}`).expect(401);
  });

  it.each([
    ['X-API-Key', userKey.slice(0, -1), /^Bearer/],
    ['Authorization', `Bearer ${userKey}x`, /^Bearer/],
    ['Authorization', 'Bearer', /^Bearer/],
    ['Authorization', 'Basic %%%', /^Basic/],
    ['Authorization', userKey, /^Basic/],
  ])(
    'refuses a wrong %s (%#) without repeating it',
    async (name, value, challenge) => {
      const { text } = await get('/me')
        .set(name, value)
        .expect(401)
        .expect('WWW-Authenticate', challenge);
      expect(text).not.toContain(userKey.slice(0, 20));
    },
  );

  it('keeps concurrent callers apart', async () => {
    await Promise.all(
      Array.from({ length: 40 }, (_, index) =>
        get('/me')
          .set('X-API-Key', index % 2 ? userKey : adminKey)
          .expect(200, index % 2 ? /ann/ : /ops/),
      ),
    );
  });

  it('leaves the caller of a public route anonymous', async () => {
    await get('/open').expect(200, { roles: [] });
    await get('/open').set('X-API-Key', 'wrong').expect(200);
  });

  it('requires a role, also inside a public controller', async () => {
    await get('/lobby').expect(200);
    for (const path of ['/admin', '/lobby/office']) {
      await get(path).expect(401);
      await get(path)
        .set('X-API-Key', userKey)
        .expect(403, /role .+admin/);
      await get(path).set('X-API-Key', adminKey).expect(200);
    }
  });

  it('streams events to a browser that signed in with Basic', async () => {
    await get('/events').expect(401);
    await get('/events')
      .auth('', userKey)
      .expect(200, /data: ann/);
  });

  it('takes Basic for a write only from its own pages and from programs', async () => {
    const write = (headers: Record<string, string>) =>
      request(app.url).post('/write').auth('', userKey).set(headers);
    await write({}).expect(201);
    await write({ 'Sec-Fetch-Site': 'same-origin' }).expect(201);
    await write({ Origin: app.url }).expect(201);
    await write({ 'Sec-Fetch-Site': 'cross-site' }).expect(403);
    await write({ 'Sec-Fetch-Site': 'same-site' }).expect(403);
    await write({ Origin: 'https://other.example' }).expect(403);
    await write({ Origin: 'null' }).expect(403);
    await write({
      Origin: 'https://other.example',
      'X-API-Key': userKey,
    }).expect(201);
  });
});

describe('without credentials', () => {
  let app: TestApp;
  const get = (path: string) => request(app.url).get(path);
  beforeAll(async () => {
    const env = { CORS_ORIGINS: 'http://localhost:5173' };
    app = await createCoreApp({ controllers, env });
  });
  afterAll(() => app.close());

  it.each(['localhost', 'localhost:3000', '127.0.0.1:80', '[::1]:3000'])(
    'treats a caller of %s as the local admin',
    async (host) => {
      await get('/me')
        .set('Host', host)
        .expect(200, { subject: 'local', roles: ['admin'] });
    },
  );

  it.each(['/me', '/open', '/openapi.json'])(
    'refuses foreign Host and Origin headers at %s',
    async (path) => {
      for (const host of ['other.example', '127.0.0.1.other.example'])
        await get(path).set('Host', host).expect(403, /Host/);
      for (const origin of [
        'https://other.example',
        'http://localhost:1',
        'null',
      ])
        await get(path)
          .set('Origin', origin)
          .expect(403, /Origin/);
      await get(path).set('Origin', app.url).expect(200);
      await get(path).set('Origin', 'http://localhost:5173').expect(200);
    },
  );

  it.each([
    ['Forwarded', 'for=203.0.113.7'],
    ['Forwarded', 'For="[2001:db8::1]:4711";proto=https'],
    ['Forwarded', 'for=127.0.0.1, for=203.0.113.7'],
    ['Forwarded', 'for=203.0.113.7;for=127.0.0.1'],
    ['Forwarded', 'for=127.0.0.1;note=", for="[2001:db8::1]"'],
    ['Forwarded', 'for=127.0.0.1;host=demo.example'],
    ['Forwarded', 'for=unknown'],
    ['Forwarded', 'for=_hidden'],
    ['Forwarded', 'by=203.0.113.7'],
    ['Forwarded', '203.0.113.7'],
    ['X-Forwarded-For', '127.0.0.1, 192.168.1.20'],
    ['X-Forwarded-For', '::ffff:203.0.113.7,::1'],
    ['X-Forwarded-For', '2001:db8::1'],
    ['X-Forwarded-Host', 'localhost.demo.example:443'],
    ['X-Forwarded-Server', 'demo.example'],
    ['X-Real-IP', '203.0.113.7'],
    ['True-Client-IP', '203.0.113.7'],
  ])('refuses what a proxy passed on with %s: %s', async (name, value) => {
    for (const path of ['/me', '/open']) {
      await get(path)
        .set(name, value)
        .expect(403, new RegExp(`from outside.* ${name} header.*API_KEYS`));
    }
  });

  it.each<Record<string, string>>([
    {
      'X-Forwarded-For': '::ffff:127.0.0.1',
      'X-Forwarded-Host': 'localhost:5173',
      'X-Forwarded-Port': '5173',
      'X-Forwarded-Proto': 'http',
    },
    { 'X-Forwarded-For': '::1, 127.0.0.1:50123,0:0:0:0:0:0:0:1' },
    { 'X-Forwarded-For': '', 'X-Forwarded-Host': 'shop.localhost' },
    { 'X-Real-IP': '127.0.0.1', 'X-Forwarded-Server': 'laptop.example' },
    { Forwarded: 'for="[::1]:_port";by=_proxy;host="[::1]:80", for=127.0.0.1' },
    { Forwarded: 'for=::1; host=localhost:5173; proto=http' },
  ])('serves a local browser through a proxy that adds %j', async (headers) => {
    await get('/me').set(headers).expect(200, /local/);
  });
});

describe('AuthModule in another application', () => {
  async function start(options: Parameters<typeof AuthModule.forRoot>[0]) {
    const module = await Test.createTestingModule({
      imports: [AuthModule.forRoot(options)],
      controllers,
    }).compile();
    const warnings: string[] = [];
    const app = module.createNestApplication({
      logger: { log() {}, error() {}, warn: (line) => warnings.push(line) },
    });
    app.use(
      '/mounted',
      app.get(Authenticator).requireRole('admin'),
      (_: unknown, response: { end(): void }) => response.end(),
    );
    await app.listen(0, '127.0.0.1');
    return { app, warnings, client: request(await app.getUrl()) };
  }

  it('closes what is mounted outside its routes', async () => {
    const { app, client } = await start({
      apiKeys: [`ops:admin:${adminKey}`, `ann:user:${userKey}`],
    });
    try {
      await client
        .get('/mounted/a')
        .expect(401)
        .expect('WWW-Authenticate', /Basic/);
      await client.get('/mounted/a').auth('', userKey).expect(403);
      await client.get('/mounted/a').auth('', adminKey).expect(200);
      await client
        .put('/mounted/a')
        .auth('', adminKey)
        .set('Sec-Fetch-Site', 'cross-site')
        .expect(403);
    } finally {
      await app.close();
    }
  });

  it('guards the local admin by itself, and warns of it once', async () => {
    const { app, client, warnings } = await start({ localAdmin: true });
    try {
      await client.get('/admin').expect(200);
      await client.get('/admin').set('Host', 'other.example').expect(403);
      await client.get('/admin').set('X-Real-IP', '203.0.113.7').expect(403);
      expect(warnings).toEqual([expect.stringContaining('local admin')]);
    } finally {
      await app.close();
    }
  });

  it('does not start without credentials, or with a bad entry', async () => {
    await expect(start({})).rejects.toThrow('needs either credentials');
    await expect(start({ apiKeys: ['x'] })).rejects.toThrow('entry 1');
  });

  it('refuses two rules on one route', () => {
    class Both {}
    Public()(Both);
    expect(() => Roles('admin')(Both)).toThrow('only one');
  });
});

describe('settings', () => {
  const parse = (env: Record<string, string>) => () =>
    parseSettings([Settings], env);
  const production = {
    NODE_ENV: 'production',
    DATABASE_URL: 'postgres://db/app',
  };
  const API_KEYS = `ops:admin:${adminKey}`;

  it('needs credentials in production', () => {
    expect(parse(production)).toThrow('API_KEYS or JWT_JWKS_URL must be set');
    expect(parse({ ...production, API_KEYS: ' , ' })).toThrow('API_KEYS');
    expect(parse({ ...production, API_KEYS })).not.toThrow();
  });

  it('needs credentials to listen beyond loopback', () => {
    expect(parse({ HOST: '0.0.0.0' })).toThrow('HOST must be a loopback');
    expect(parse({ HOST: '::1' })).not.toThrow();
    expect(parse({ HOST: '0.0.0.0', API_KEYS })).not.toThrow();
  });

  it('lists every fault at once, and no key', () => {
    const faulty = parse({
      API_KEYS: `${adminKey},a:${adminKey}:admin,b:user:sha256:12,${API_KEYS},${API_KEYS}`,
      JWT_JWKS_URL: 'https://id.example/keys',
      CORS_ORIGINS: 'https://app.example/',
    });
    expect(faulty).toThrow(
      /API_KEYS entry 1 .*entry 2 .*entry 3 .*entry 5 repeats.*JWT_ISSUER.*JWT_AUDIENCE.*CORS_ORIGINS/s,
    );
    expect(faulty).not.toThrow(adminKey);
  });
});
