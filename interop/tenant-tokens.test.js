// The recipe of docs/http-tenants.md. oidc-provider revokes a whole grant when a refresh token is used twice.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { after, it } from 'node:test';
import Provider from 'oidc-provider';
import pg from 'pg';
import { EmbeddedPostgres } from '../dist/database/index.js';
import { listen } from './support.js';

const TENANTS = ['acme', 'globex', 'initech'];
const scope = 'openid offline_access';

const server = createServer();
const issuer = await listen(server);
const provider = new Provider(issuer, {
  clients: [
    {
      client_id: 'shop',
      client_secret: 'secret',
      grant_types: ['authorization_code', 'refresh_token'],
      redirect_uris: ['https://shop.example/back'],
    },
  ],
  features: { devInteractions: { enabled: false } },
  findAccount: (_context, accountId) => ({
    accountId,
    claims: () => ({ sub: accountId }),
  }),
  rotateRefreshToken: true,
  ttl: { AccessToken: 600, Grant: 600, IdToken: 600, RefreshToken: 600 },
});
const answer = provider.callback();
server.on('request', (request, out) => void answer(request, out));
let refreshes = 0;
provider.on('grant.success', () => refreshes++);

// Answers with the tenant that the token belongs to.
const api = await listen(
  createServer(({ headers }, out) => {
    void provider.AccessToken.find(
      headers.authorization.slice('Bearer '.length),
    ).then((token) => out.writeHead(token ? 200 : 401).end(token?.accountId));
  }),
);

const postgres = await EmbeddedPostgres.acquire(
  join(import.meta.dirname, '../node_modules/.cache/interop-postgres'),
);
const database = new pg.Client(postgres.url);
await database.connect();
await database.query(`
  drop table if exists crm_grants;
  create table crm_grants (
    tenant text primary key, refresh_token text not null, access_token text not null, expires_at timestamptz not null
  )`);
for (const accountId of TENANTS) {
  const grant = new provider.Grant({ accountId, clientId: 'shop' });
  grant.addOIDCScope(scope);
  const token = new provider.RefreshToken({
    accountId,
    client: await provider.Client.find('shop'),
    grantId: await grant.save(),
    gty: 'authorization_code',
    scope,
  });
  await database.query("insert into crm_grants values ($1, $2, '', 'epoch')", [
    accountId,
    await token.save(),
  ]);
}

const settings = {
  databaseUrl: postgres.url,
  tokenUrl: `${issuer}/token`,
  authorization: `Basic ${btoa('shop:secret')}`,
  api,
};
const processes = [1, 2].map(() =>
  fork('tenant-process.js', [JSON.stringify(settings)]),
);
after(async () => {
  for (const child of processes) child.kill();
  await database.end();
  await postgres.release();
});
await Promise.all(processes.map((child) => once(child, 'message')));

const grants = async () =>
  (await database.query('select * from crm_grants order by tenant')).rows;

/** Both processes make the calls at once. */
function callFor(tenants) {
  return Promise.all(
    processes.map(async (child) => {
      child.send(tenants);
      return (await once(child, 'message'))[0];
    }),
  );
}

async function revokeAccessTokens() {
  for (const { access_token } of await grants())
    await (await provider.AccessToken.find(access_token)).destroy();
}

void it("rotates each tenant's refresh token once for both processes", async () => {
  const calls = [...TENANTS, ...TENANTS, ...TENANTS];
  const seen = new Set();
  for (let round = 1; round <= 5; round++) {
    assert.deepEqual(await callFor(calls), [calls, calls]);
    for (const { refresh_token } of await grants()) seen.add(refresh_token);
    assert.deepEqual(
      [refreshes, seen.size],
      Array(2).fill(round * TENANTS.length),
    );
    await revokeAccessTokens();
  }
});

void it('fails for good for a tenant whose grant is revoked, shows no token, and serves the others', async () => {
  const [{ refresh_token }] = await grants();
  await (await provider.RefreshToken.find(refresh_token)).destroy();
  for (const [failed, ...others] of await callFor(TENANTS)) {
    assert.deepEqual([failed.retryable, others], [false, TENANTS.slice(1)]);
    assert.match(failed.text, /invalid_grant/);
    assert.ok(!failed.text.includes(refresh_token));
  }
});
