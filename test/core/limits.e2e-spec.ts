import { Body, Controller, Get, Post, Req } from '@nestjs/common';
import { ApiConsumes } from '@nestjs/swagger';
import { SkipThrottle, Throttle } from '@nestjs/throttler';
import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import request from 'supertest';
import { Public } from '../../src/auth/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../support/core.js';

@Controller()
class ProbeController {
  @Post('echo')
  echo(@Body() body: unknown) {
    return { body };
  }

  @Post('csv')
  @ApiConsumes('text/csv')
  csv(@Req() incoming: IncomingMessage) {
    return text(incoming);
  }

  @Get(['a', 'b'])
  read() {}

  @Get('scarce')
  @Throttle({ default: { limit: 1 } })
  scarce() {}

  @Get('free')
  @SkipThrottle()
  free() {}

  @Public()
  @Get(['open', 'health/probe'])
  open() {}
}

let app: TestApp;
const start = async (env = {}) => {
  app = await createCoreApp({ controllers: [ProbeController], env });
};
const get = (path: string) => request(app.url).get(path);
const post = (path = '/echo') => request(app.url).post(path);

describe('bodies', () => {
  beforeAll(() => start({ MAX_BODY_BYTES: '100000' }));
  afterAll(() => app.close());

  const nested = (depth: number) => '['.repeat(depth) + ']'.repeat(depth);
  const ofSize = (bytes: number) => `["${'x'.repeat(bytes - 4)}"]`;
  async function send(
    headers: Record<string, string>,
    chunk: string,
    end = true,
  ) {
    const outgoing = httpRequest(`${app.url}/echo`, {
      method: 'POST',
      headers,
    });
    outgoing.flushHeaders();
    outgoing[end ? 'end' : 'write'](chunk);
    const [response] = await once(outgoing, 'response');
    const answer = `${response.statusCode} ${await text(response)}`;
    outgoing.destroy();
    return answer;
  }

  it('takes a body up to the size limit, and names the limit past it', async () => {
    await post().type('json').send(ofSize(100_000)).expect(201);
    await post()
      .type('json')
      .send(ofSize(100_001))
      .expect('Content-Type', /problem\+json/)
      .expect(413, /100000 bytes \(MAX_BODY_BYTES\)/);
  });

  it('refuses a declared size without waiting for the body', async () => {
    const headers = {
      'Content-Type': 'application/json',
      'Content-Length': '9999999999',
    };
    expect(await send(headers, '[', false)).toMatch(/^413/);
  });

  it('counts a chunked body, and a compressed one as it inflates', async () => {
    const large = ofSize(200_000);
    expect(await send({ 'Content-Type': 'application/json' }, large)).toMatch(
      /^413.*MAX_BODY_BYTES/,
    );
    const response = await fetch(`${app.url}/echo`, {
      method: 'POST',
      headers: {
        'Content-Type': 'application/json',
        'Content-Encoding': 'gzip',
      },
      body: gzipSync(large),
    });
    expect(await response.text()).toMatch(/413.*MAX_BODY_BYTES/);
  });

  it('limits nesting', async () => {
    await post().type('json').send(nested(32)).expect(201);
    for (const depth of [33, 49_000])
      await post()
        .type('json')
        .send(nested(depth))
        .expect(400, /MAX_BODY_DEPTH/);
  });

  it("limits an object's fields, but not an array's items", async () => {
    const items = Array.from({ length: 1001 }, () => 0);
    await post().send({ items }).expect(201);
    await post()
      .send({ wide: Object.fromEntries(items.entries()) })
      .expect(400, /MAX_BODY_FIELDS/);
  });

  it.each([
    'text/plain',
    'form',
    'multipart/form-data; boundary=x',
    'nonsense/',
  ])('refuses a body of the type %s', async (type) => {
    await post()
      .type(type)
      .send('{"a":1}')
      .expect(415, /application\/json/);
  });

  it('names what an upload and a form need', async () => {
    await post()
      .attach('file', Buffer.from('a'), 'a.txt')
      .expect(415, /@ApiConsumes/);
    await post()
      .type('form')
      .send('a=1')
      .expect(415, /@AppSetup/);
  });

  it('refuses a chunked body without a type', async () => {
    expect(await send({}, '{}')).toMatch(/^415/);
  });

  it('takes an empty body of any type', async () => {
    await post().expect(201);
    await post().type('json').expect(201);
    await post().type('form').expect(201);
    expect(await send({}, '')).toMatch(/^201/);
  });

  it('takes +json types, and a type that the route reads itself', async () => {
    await post()
      .type('application/merge-patch+json')
      .send('{"a":1}')
      .expect(201, { body: { a: 1 } });
    await post('/csv').type('text/csv').send('a,b').expect(201, 'a,b');
    await post('/csv')
      .type('text/plain')
      .send('a,b')
      .expect(415, /text\/csv/);
  });
});

describe('the rate limit', () => {
  const env = {
    API_KEYS: 'ann:user:key-a,ann:user:key-a2,bob:user:key-b',
    RATE_LIMIT_PER_MINUTE: '2',
  };
  const as = (key: string, path: string) => get(path).set('X-API-Key', key);
  afterEach(() => app.close());

  it("counts each caller's requests across routes and keys", async () => {
    await start(env);
    await as('key-a', '/a').expect(200);
    await post().set('X-API-Key', 'key-a2').expect(201);
    await as('key-a', '/b')
      .expect('Content-Type', /problem\+json/)
      .expect('Retry-After', /^[1-6]\d?$/)
      .expect(429, /rate limit of 2 requests in 60 s/);
    await as('key-b', '/a').expect(200);
    await as('key-a', '/free').expect(200);
  });

  it('gives a route with its own limit its own count', async () => {
    await start(env);
    await as('key-a', '/a').expect(200);
    await as('key-a', '/scarce').expect(200);
    await as('key-a', '/scarce').expect(429);
    await as('key-a', '/a').expect(200);
  });

  it.each([
    ['0', 429],
    ['1', 200],
  ])(
    'counts anonymous callers by address behind %s proxies, but no probes',
    async (TRUST_PROXY_HOPS, other) => {
      await start({ ...env, TRUST_PROXY_HOPS });
      const from = (address: string, path = '/open') =>
        get(path).set('X-Forwarded-For', address);
      for (const status of [200, 200, 429])
        await from('192.0.2.1').expect(status);
      await from('192.0.2.2').expect(other);
      await from('192.0.2.1', '/health/probe').expect(200);
    },
  );

  it('is off at 0', async () => {
    await start({ RATE_LIMIT_PER_MINUTE: '0' });
    for (const path of ['/a', '/scarce', '/scarce'])
      await get(path).expect(200);
  });
});

describe('browser policy', () => {
  const API_KEYS = 'ann:user:key-a';
  const origin = 'https://app.example';
  afterEach(() => app.close());

  it('sends security headers that work over plain HTTP, and no CORS', async () => {
    await start({ API_KEYS });
    const { headers } = await get('/a').set('Origin', origin).expect(401);
    expect(headers['x-content-type-options']).toBe('nosniff');
    expect(headers['content-security-policy']).toContain("script-src 'self';");
    expect(headers['content-security-policy']).not.toContain('upgrade');
    for (const name of [
      'x-powered-by',
      'strict-transport-security',
      'access-control-allow-origin',
    ])
      expect(headers).not.toHaveProperty(name);
  });

  it('asks for HTTPS in production', async () => {
    await start({ API_KEYS, NODE_ENV: 'production' });
    await get('/open').expect('Strict-Transport-Security', /max-age/);
  });

  it('lets the configured origins call, and read errors and headers', async () => {
    await start({ API_KEYS, CORS_ORIGINS: `http://localhost:5173,${origin}` });
    await request(app.url)
      .options('/echo')
      .set({
        Origin: origin,
        'Access-Control-Request-Method': 'POST',
        'Access-Control-Request-Headers': 'x-api-key',
      })
      .expect(204)
      .expect('Access-Control-Allow-Headers', 'x-api-key');
    const { headers } = await get('/a')
      .set('Origin', origin)
      .expect(401)
      .expect('Access-Control-Allow-Origin', origin)
      .expect(
        'Access-Control-Expose-Headers',
        'Location,X-Request-Id,Retry-After,ETag,Idempotent-Replayed',
      );
    expect(headers).not.toHaveProperty('access-control-allow-credentials');
    const other = await get('/open').set('Origin', 'https://other.example');
    expect(other.headers).not.toHaveProperty('access-control-allow-origin');
  });

  it('does not let * make every page the local admin', async () => {
    await start({ CORS_ORIGINS: '*' });
    await get('/a').set('Origin', origin).expect(403);
  });
});
