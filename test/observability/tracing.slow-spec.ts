import request from 'supertest';
import {
  createTestDatabase,
  eventually,
  type TestDatabase,
} from '../../src/testing/index.js';
import { startApp } from '../support/app-process.js';
import { closeAfterEach } from '../support/cleanup.js';
import { startRecorder } from './fixtures/relay.js';

const KEY = 'hush-0123456789abcdef0123456789abcdef';
const TRACE_ID = '0af7651916cd43dd8448eb211c80319c';
const CALLER_SPAN_ID = 'b7ad6b7169203331';

type Attributes = { key: string; value: object }[];
const plain = (attributes: Attributes) =>
  Object.fromEntries(
    attributes.map(({ key, value }) => [key, Object.values(value)[0]]),
  );

/** The spans in one OTLP export, each with the name of its service. */
function spansIn({ body }: { body: string }) {
  const spans = [];
  for (const { resource, scopeSpans } of JSON.parse(body).resourceSpans) {
    const service = plain(resource.attributes)['service.name'];
    for (const span of scopeSpans[0].spans)
      spans.push({ ...span, service, attributes: plain(span.attributes) });
  }
  return spans;
}

describe('tracing', () => {
  const closing = closeAfterEach();
  let database: TestDatabase;
  beforeAll(async () => void (database = await createTestDatabase()));
  afterAll(() => database.drop());

  const start = (env: Record<string, string>) =>
    closing(
      startApp('test/observability/fixtures/relay-main.js', {
        NODE_ENV: 'production',
        HOST: '127.0.0.1',
        DATABASE_URL: database.url,
        API_KEYS: `ada:user:${KEY}`,
        ...env,
      }),
    );

  it('follows a request into a task in another process and on to its call, without secrets', async () => {
    const collector = await closing(startRecorder());
    const upstream = await closing(startRecorder());
    const env = {
      UPSTREAM_URL: upstream.url,
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
      OTEL_BSP_SCHEDULE_DELAY: '600000', // so that only the shutdown can send the spans
    };
    const api = await start({ ...env, ROLE: 'api' });
    const worker = await start({
      ...env,
      ROLE: 'worker',
      OTEL_SERVICE_NAME: 'worker',
    });

    await request(api.url)
      .post('/relays/hush-path?key=hush-query')
      .set('X-API-Key', KEY)
      .set('X-Request-Id', 'request-7')
      .set('traceparent', `00-${TRACE_ID}-${CALLER_SPAN_ID}-01`)
      .set('baggage', 'note=hush-baggage')
      .send({ status: '404', key: 'hush-payload' })
      .expect(201);
    await request(api.url).get('/health/live').expect(200);
    await eventually(() => expect(upstream.requests).toHaveLength(1));
    expect(await Promise.all([api.stop(), worker.stop()])).toEqual([0, 0]);

    const spans = collector.requests.flatMap(spansIn);
    const childOf = (id: string) =>
      spans.find(({ parentSpanId }) => parentSpanId === id);
    const served = childOf(CALLER_SPAN_ID);
    const enqueued = childOf(served.spanId);
    const ran = childOf(enqueued.spanId);
    const called = childOf(ran.spanId);
    expect([served, enqueued, ran, called]).toMatchObject([
      {
        name: 'POST /relays/:name',
        service: 'nest-tasks-starter',
        attributes: { 'http.response.status_code': 201 },
      },
      { name: 'enqueue relay', service: 'nest-tasks-starter' },
      { name: 'run relay', service: 'worker', status: { code: 2 } },
      { name: 'GET /status/{status}', service: 'worker' },
    ]);
    expect(spans.map(({ traceId }) => traceId)).toEqual(
      Array(4).fill(TRACE_ID),
    );
    expect(upstream.requests[0].headers.traceparent).toBe(
      `00-${TRACE_ID}-${called.spanId}-01`,
    );
    expect(collector.requests[0].url).toBe('/v1/traces');
    expect(JSON.stringify(collector.requests)).not.toContain('hush');

    expect(api.output() + worker.output()).not.toContain('hush');
    expect(api.output()).toMatch(/"correlationId":"request-7".*"POST \/relays/);
    expect(worker.output()).toMatch(
      /"correlationId":"request-7".*relay failed/,
    );
  });

  it('serves, and shuts down with a warning, when the collector fails', async () => {
    const collector = await closing(startRecorder());
    const app = await start({
      UPSTREAM_URL: collector.url,
      OTEL_EXPORTER_OTLP_ENDPOINT: `${collector.url}/status/500`,
    });
    await request(app.url).get('/relays/a').set('X-API-Key', KEY).expect(200);
    expect(await app.stop()).toBe(0);
    expect(app.output()).toMatch(/"level":40.*"context":"Tracing"/);
  });
});
