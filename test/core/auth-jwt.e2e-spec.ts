import { Controller, Get } from '@nestjs/common';
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import request from 'supertest';
import { ambient, CurrentCaller } from '../../src/scope/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../support/core.js';

@Controller('me')
class MeController {
  constructor(private readonly caller: CurrentCaller) {}

  @Get()
  me() {
    const { subject, roles, tenant } = this.caller;
    return { subject, roles, tenant };
  }
}

const pair = await generateKeyPair('ES256');
const stranger = await generateKeyPair('ES256');
const jwks = { keys: [{ ...(await exportJWK(pair.publicKey)), kid: 'one' }] };
const now = Math.floor(Date.now() / 1000);
const good = {
  iss: 'https://id.example',
  aud: 'api',
  sub: 'ann',
  exp: now + 3600,
};
const sign = (
  claims = {},
  header = {},
  key: Parameters<SignJWT['sign']>[0] = pair.privateKey,
) =>
  new SignJWT({ ...good, ...claims })
    .setProtectedHeader({ alg: 'ES256', kid: 'one', ...header })
    .sign(key);

const publish: RequestListener = (_, response) =>
  response.end(JSON.stringify(jwks));
let answer = publish;
const provider = createServer((...args) => answer(...args));
let app: TestApp;

async function start(env = {}) {
  const { port } = provider.address() as AddressInfo;
  app = await createCoreApp({
    controllers: [MeController],
    env: {
      JWT_JWKS_URL: `http://127.0.0.1:${port}/keys`,
      JWT_ISSUER: good.iss,
      JWT_AUDIENCE: good.aud,
      ...env,
    },
  });
}
const me = (token: string) =>
  request(app.url).get('/me').auth(token, { type: 'bearer' });

beforeAll(() => once(provider.listen(0, '127.0.0.1'), 'listening'));
afterAll(() => provider.close().closeAllConnections());

describe('JWTs', () => {
  beforeAll(() => start());
  afterAll(() => app.close());

  it('fetches the keys as nobody, since all requests share that connection', async () => {
    const scopes: unknown[] = [];
    const note = () => void scopes.push(ambient().scope);
    subscribe('undici:client:connected', note);
    await me(await sign()).expect(200);
    unsubscribe('undici:client:connected', note);
    expect(scopes).toEqual([undefined]);
  });

  it('takes the caller from the claims', async () => {
    await me(await sign({ roles: ['admin', 7], tenant: 'acme' })).expect(200, {
      subject: 'ann',
      roles: ['admin'],
      tenant: 'acme',
    });
    await me(await sign({ roles: 'a b' })).expect(200, {
      subject: 'ann',
      roles: ['a', 'b'],
    });
    await me(await sign()).expect(200, { subject: 'ann', roles: [] });
  });

  it.each<[string, () => string | Promise<string>]>([
    ['an expired token', () => sign({ exp: now - 60 })],
    ['a token that never expires', () => sign({ exp: undefined })],
    ['a token that is not valid yet', () => sign({ nbf: now + 600 })],
    ['another issuer', () => sign({ iss: 'https://other.example' })],
    ['another audience', () => sign({ aud: 'other' })],
    ['no subject', () => sign({ sub: undefined })],
    ['a subject with a control character', () => sign({ sub: 'a\0' })],
    ['another signer', () => sign({}, {}, stranger.privateKey)],
    ['an unknown key id', () => sign({}, { kid: 'two' })],
    [
      'a symmetric signature',
      () => sign({}, { alg: 'HS256' }, Buffer.from(JSON.stringify(jwks))),
    ],
    ['no signature', () => new UnsecuredJWT(good).encode()],
    ['text that is no token', () => 'a.b.c'],
  ])('refuses %s', async (_, token) => {
    await me(await token())
      .expect(401)
      .expect('WWW-Authenticate', /^Bearer/);
  });

  it('offers no Basic sign-in when there are no API keys', async () => {
    await request(app.url)
      .get('/me')
      .expect(401)
      .expect('WWW-Authenticate', /^Bearer/);
  });
});

describe('a provider', () => {
  afterEach(() => app.close());

  it('may keep roles and tenant in claims of its own', async () => {
    await start({
      JWT_ROLES_CLAIM: 'realm_access.roles',
      JWT_TENANT_CLAIM: 'https://id.example/org',
    });
    const token = await sign({
      realm_access: { roles: ['admin'] },
      'https://id.example/org': 7,
    });
    await me(token).expect(200, {
      subject: 'ann',
      roles: ['admin'],
      tenant: '7',
    });
  });

  it('that is failing gives 503 until it is back, while API keys work', async () => {
    await start({ API_KEYS: 'ops:admin:test-key' });
    const token = await sign();
    const failures: RequestListener[] = [
      (incoming) => incoming.socket.destroy(),
      (_, response) => response.writeHead(500).end(),
      (_, response) => response.end('<html>'),
      () => {},
    ];
    for (answer of failures)
      await me(token).expect(503).expect('Retry-After', '5');
    await me('test-key').expect(200);
    await me('wrong-key').expect(401);
    answer = publish;
    await me(token).expect(200);
  });
});

describe('a JWT with OPERATOR_ROLE and VIEWER_ROLE', () => {
  beforeAll(() => {
    answer = publish;
    return start({ OPERATOR_ROLE: 'ops', VIEWER_ROLE: 'support' });
  });
  afterAll(() => app.close());

  it('reaches the console by the roles in its claim', async () => {
    const callerWith = async (roles: string) =>
      request(app.url)
        .get('/v1/console/caller')
        .auth(await sign({ roles }), { type: 'bearer' });
    expect((await callerWith('user ops')).body).toEqual({
      subject: 'ann',
      mayAct: true,
    });
    expect((await callerWith('support')).body).toEqual({
      subject: 'ann',
      mayAct: false,
    });
    expect((await callerWith('admin')).status).toBe(403);
  });
});
