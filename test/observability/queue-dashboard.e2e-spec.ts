import request from 'supertest';
import { Once, script } from '../fixtures/scripted.module.js';
import { describeOnBackends } from '../support/backends.js';
import { rawQueue, useTaskApp } from '../tasks/task-app.js';

const SECRET = 'hunter2';
const LINK = `https://ann:${SECRET}@files.example/a?sig=${SECRET}`;
const STRUCK_LINK = LINK.replaceAll(SECRET, '[Redacted]');

describeOnBackends('Bull Board', (backend) => {
  const shared = useTaskApp(backend);
  const get = (path: string) =>
    request(shared.app.url).get(`/admin/queues${path}`);
  async function read(path: string) {
    const { body, text } = await get(`/api${path}`).expect(200);
    expect(text).not.toContain(SECRET);
    return body;
  }

  it('strikes the secrets out of a payload, progress, checkpoint and result', async () => {
    const { queue } = shared.app;
    const holding = (value: string) => ({
      order: 4711,
      headers: [{ name: 'Authorization', value }],
    });
    const payload = script(async ({ task, data }) => {
      await task.progress(data);
      await task.checkpoint(data);
      return data;
    }, holding(SECRET));
    const { id } = await queue.waitFor(
      await queue.enqueue(Once, payload, { idempotencyKey: 'once' }),
    );

    const { job } = await read(`/queues/tasks/${id}`);
    const struck = holding('[Redacted]');
    expect(job).toMatchObject({
      data: { payload: { data: struck } },
      progress: { progress: struck, checkpoint: struck },
      returnValue: struck,
    });
    expect(job.data).not.toHaveProperty('given');
    const { queues } = await read('/queues?activeQueue=tasks&status=completed');
    expect(
      queues.flatMap(({ jobs }: { jobs: unknown[] }) => jobs),
    ).toContainEqual(job);
    expect(await read(`/queues/tasks/${id}/flow`)).toMatchObject({
      flowRoot: { progress: { progress: struck } },
    });
  });

  it('strikes the secrets out of errors, stacks and logs', async () => {
    const { app } = shared;
    const throwing = script(() => Promise.reject(new Error(`No ${LINK}`)));
    const { id } = await app.queue.waitFor(
      await app.queue.enqueue(Once, throwing),
    );
    await rawQueue(app).addJobLog(id, `Fetching ${LINK}`);

    expect((await read(`/queues/tasks/${id}`)).job).toMatchObject({
      failedReason: `Error: No ${STRUCK_LINK}`,
      stacktrace: [expect.stringContaining(STRUCK_LINK)],
    });
    expect(await read(`/queues/tasks/${id}/logs`)).toEqual([
      `Fetching ${STRUCK_LINK}`,
    ]);
  });

  it('strikes the secrets out of a job that was added to BullMQ directly', async () => {
    const data = { payload: `Not JSON: ${LINK}`, password: SECRET };
    const options = { delay: 3_600_000, telemetry: { metadata: LINK } };
    const { id } = await rawQueue(shared.app).add(
      'plain',
      data as never,
      options,
    );
    expect((await read(`/queues/tasks/${id}`)).job).toMatchObject({
      data: { payload: `Not JSON: ${STRUCK_LINK}`, password: '[Redacted]' },
      opts: { telemetry: { metadata: STRUCK_LINK } },
    });
  });

  it("does not describe the queue's server", async () => {
    await get('/api/redis/stats').expect(403);
  });

  it("links under a proxy's path prefix, and never to another host", async () => {
    const bases = await Promise.all(
      ['/shop/eu/', '', '//evil.example', 'https://evil.example', '/a"b'].map(
        async (prefix) => {
          const { text } = await get('/queue/tasks').set(
            'X-Forwarded-Prefix',
            prefix,
          );
          return /<base href="(.*?)"/.exec(text)?.[1];
        },
      ),
    );
    expect(bases).toEqual([
      '/shop/eu/admin/queues/',
      ...Array(4).fill('/admin/queues/'),
    ]);
  });
});
