import { UndiciInstrumentation } from '@opentelemetry/instrumentation-undici';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { it } from 'node:test';
import { client, listen } from './support.js';

const provider = new NodeTracerProvider();
provider.register();
new UndiciInstrumentation().setTracerProvider(provider);

const ONE = /^00-[\da-f]{32}-[\da-f]{16}-01$/;
const url = await listen(
  createServer(({ headers }, out) => out.end(headers.traceparent)),
);

void it("sends each call's own traceparent and no other while OpenTelemetry instruments undici", async () => {
  assert.match(await (await fetch(url)).text(), ONE);
  const http = await client(url, { connection: { max: 1 } });
  const sent = await Promise.all([1, 2, 3].map(() => http.get('/')));
  for (const header of sent) assert.match(header, ONE);
  assert.equal(new Set(sent.map((header) => header.split('-')[1])).size, 3);
});
