import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { it } from 'node:test';
import { inspect } from 'node:util';
import Provider from 'oidc-provider';
import { client, listen } from './support.js';

const METHODS = ['client_secret_basic', 'client_secret_post'];
const clientSecret = 'a secret+with:odd%25/&=signs';

const server = createServer();
const issuer = await listen(server);
const provider = new Provider(issuer, {
  clients: METHODS.map((method) => ({
    client_id: method,
    client_secret: clientSecret,
    token_endpoint_auth_method: method,
    grant_types: ['client_credentials'],
    redirect_uris: [],
    response_types: [],
  })),
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
  },
  scopes: ['notes'],
  ttl: { ClientCredentials: 600 },
});
const answer = provider.callback();
let failures = 0;
server.on('request', (request, out) => {
  if (failures-- > 0) out.writeHead(503).end();
  else void answer(request, out);
});

// Takes each token once, so that every second call has to get a new one.
const api = await listen(
  createServer(({ headers }, out) => {
    void provider.ClientCredentials.find(
      headers.authorization.slice('Bearer '.length),
    ).then(async (token) => {
      await token?.destroy();
      out
        .writeHead(token ? 200 : 401)
        .end(token && `${token.clientId} ${token.scope}`);
    });
  }),
);

for (const authMethod of METHODS) {
  const oauth2 = {
    tokenUrl: `${issuer}/token`,
    clientId: authMethod,
    clientSecret,
    authMethod,
    scope: 'notes',
  };

  void it(`gets and replaces tokens of oidc-provider by ${authMethod}, past a 503`, async () => {
    const http = await client(api, { auth: { oauth2 } });
    failures = 1;
    assert.equal(await http.post('/'), `${authMethod} notes`);
    assert.equal(await http.post('/'), `${authMethod} notes`);
  });

  void it(`fails for good on a wrong secret by ${authMethod}, and does not show it`, async () => {
    const http = await client(api, {
      auth: { oauth2: { ...oauth2, clientSecret: 'not-the-secret' } },
    });
    const error = await http.get('/').catch((thrown) => thrown);
    assert.deepEqual(
      [error.retryable, error.json.error],
      [false, 'invalid_client'],
    );
    assert.doesNotMatch(inspect(error), /not-the-secret/);
  });
}
