import { Body, Controller, Post } from '@nestjs/common';
import { createHmac } from 'node:crypto';
import { request as httpRequest, type ServerResponse } from 'node:http';
import request from 'supertest';
import { eventually, type TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../../test/support/core.js';
import { captureLogs } from '../../test/support/logs.js';
import { FormsSetup } from './forms.setup.js';
import { UploadsController } from './uploads.controller.js';
import { WebhooksController } from './webhooks.controller.js';

@Controller('echo')
class EchoController {
  @Post()
  echo(@Body() body: object) {
    return body;
  }
}

const logs = captureLogs();
let app: TestApp;
const post = (path: string) => request(app.url).post(path);
beforeAll(async () => {
  app = await createCoreApp({
    controllers: [EchoController, UploadsController, WebhooksController],
    providers: [FormsSetup, { provide: 'WEBHOOK_SECRET', useValue: 'secret' }],
    override: logs.override,
  });
});
afterAll(() => app.close());

it('takes an upload within its limit', async () => {
  const upload = (bytes: number) =>
    post('/v1/uploads').attach('file', Buffer.alloc(bytes), 'résumé 日本.pdf');
  await upload(1234).expect(201, { name: 'résumé 日本.pdf', bytes: 1234 });
  await upload(500_001)
    .expect(413)
    .expect('Content-Type', /problem\+json/);
  await post('/v1/uploads').expect(400, /File is required/);
});

it('does not log an upload that its client gave up as a failure', async () => {
  const upload = httpRequest(`${app.url}/v1/uploads`, {
    method: 'POST',
    headers: { 'Content-Type': 'multipart/form-data; boundary=b' },
  }).on('error', () => {});
  let response: ServerResponse | undefined;
  // The body starts to flow when multer reads it.
  app.server.once('request', (incoming, outgoing) => {
    response = outgoing;
    incoming.once('resume', () => upload.destroy());
  });
  upload.write('--b\r\n');
  await eventually(() => expect(response?.statusCode).toBe(499));
  expect(logs.matching('/v1/uploads failed')).toEqual([]);
});

it.each([
  ['json', '{ "b": 1.0,  "a": "é" }'],
  ['form', 'b=1&a=%c3%a9'],
])('checks the signature of the very bytes of a %s', async (type, body) => {
  const signature = createHmac('sha256', 'secret').update(body).digest('hex');
  const send = (text: string) =>
    post('/v1/webhooks').type(type).set('X-Signature', signature).send(text);
  await send(body).expect(201);
  await send(`${body} `).expect(401);
  await post('/v1/webhooks').expect(401);
});

it('parses a form, within the limit of its parser', async () => {
  const send = (name: string) => post('/echo').type('form').send({ name });
  await send('Ada').expect(201, { name: 'Ada' });
  await send('a'.repeat(10_000)).expect(413, /10000 bytes \(its parser/);
});
