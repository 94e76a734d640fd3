import { once } from 'node:events';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { lastValueFrom } from 'rxjs';
import request from 'supertest';
import { WebSocket } from 'ws';
import { createTestDatabase } from '../../src/testing/index.js';
import { startApp } from '../../test/support/app-process.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { bearer, tokenOf } from '../support/probe.js';
import { connect } from './tcp.client.js';

const open = closeAfterEach();

it('serves every transport from main.ts, in production with no API key', async () => {
  const database = await createTestDatabase();
  await open({ close: () => database.drop() });
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = Object(probe.address());
  await once(probe.close(), 'close');
  const app = await open(
    startApp(resolve('recipes/dist/recipes/transports/main.fixture.js'), {
      NODE_OPTIONS: `--import "${resolve('recipes/support/resolve.js')}"`,
      NODE_ENV: 'production',
      HOST: '127.0.0.1',
      DATABASE_URL: database.url,
      TCP_PORT: `${port}`,
    }),
  );
  const headers = bearer('ann');

  const { body } = await request(app.url)
    .post('/graphql')
    .set(headers)
    .send({ query: 'mutation { buildReport }' });
  const socket = await open(new WebSocket(app.url, { headers }));
  await once(socket, 'open');
  socket.send(JSON.stringify({ event: 'build' }));
  const [message] = await once(socket, 'message');
  const client = await open(connect(port, tokenOf('ann')));
  const ids = [
    body.data.buildReport,
    JSON.parse(message).data,
    await lastValueFrom(client.send('build', {})),
  ];

  for (const id of ids) {
    await request(app.url)
      .get(`/v1/tasks/${id}/events`)
      .set(headers)
      .expect(200, /A report for ann/);
  }
  await expect(
    lastValueFrom((await open(connect(port, 'wrong'))).send('build', {})),
  ).rejects.toMatchObject({ statusCode: 401 });
  expect(await app.stop()).toBe(0);
});
