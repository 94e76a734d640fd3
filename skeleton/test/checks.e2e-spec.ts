import { createTestApp, type TestApp } from 'nest-tasks-starter/testing';
import request from 'supertest';
import { AppModule } from '../src/app.module.js';
import { StatusClient } from '../src/checks/status.client.js';

// An e2e spec: the whole application, with the real queue, on a throwaway PostgreSQL database.
describe('/v1/checks', () => {
  let app: TestApp;

  beforeAll(async () => {
    app = await createTestApp({ imports: [AppModule] });
  });
  afterAll(() => app.close());

  it('stores the status, even when the service fails once', async () => {
    app
      .mockClient(StatusClient)
      .on('GET /health/live', { status: 503 }, { body: { status: 'ok' } });

    const { body: task } = await request(app.server)
      .post('/v1/checks')
      .send({ label: 'nightly', inMinutes: 60 })
      .expect(202);
    await app.tasks.fastForward(task.id);

    const { body } = await request(app.server).get('/v1/checks').expect(200);
    expect(body).toMatchObject([{ label: 'nightly', status: 'ok' }]);
  });

  it('refuses a check without a label', async () => {
    await request(app.server).post('/v1/checks').send({}).expect(400);
  });
});
