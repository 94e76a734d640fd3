import { DelayedError, Worker } from 'bullmq';
import { randomUUID } from 'node:crypto';
import { Jobs } from '../../src/background-task/storage/jobs.js';
import { QueueBackend } from '../../src/background-task/storage/queue-backend.js';
import { eventually } from '../../src/testing/index.js';
import { Once, script } from '../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createTaskApp, endsOf, HOUR, rawQueue } from './task-app.js';

describeOnBackends(
  'A job that a worker of version 1 has put back',
  (backend) => {
    const using = closeAfterEach();

    /** The job is delayed for an hour, and no worker runs yet. */
    async function putBack(v: number, payload = script()) {
      const stores = await using(createStores(backend));
      const app = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
      const queue = rawQueue(app);
      const id = randomUUID();
      const data = { v, payload: JSON.stringify(payload) };
      await queue.add('thrice', data, { jobId: id, priority: 50 });
      const old = new Worker(
        'tasks',
        async (job) => {
          await job.moveToDelayed(Date.now() + HOUR, job.token);
          throw new DelayedError();
        },
        { connection: app.get(QueueBackend).patientConnection },
      );
      await using(old);
      const isDelayed = async () =>
        expect(await queue.getJobState(id)).toBe('delayed');
      await eventually(isDelayed);
      await old.close();

      /** The worker has found nothing in line by the time that a task of its own falls due. */
      const idle = async () =>
        endsOf(app, [await app.queue.enqueue(Once, script(), { delay: 300 })]);
      const start = () => using(createTaskApp(stores));
      return { app, id, queue, start, isDelayed, idle };
    }

    it.each([
      ['no limit', () => {}],
      ['a fleet-wide limit', (queue) => queue.setGlobalConcurrency(1)],
      ['a rate limit', (queue) => queue.setGlobalRateLimit(5, 1000)],
    ])('runs at once in a queue with %s', async (_, limit) => {
      const { app, id, queue, start } = await putBack(2);
      await queue.pause();
      await start();
      await limit(queue);
      await queue.resume();
      expect(await app.queue.waitFor(id)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
    });

    it.each([
      ['snooze', ({ task }) => task.snooze(HOUR)],
      [
        'backoff',
        () =>
          Promise.reject(Object.assign(new Error(), { retryAfterMs: HOUR })),
      ],
    ])('then waits out a %s of its own', async (_, run) => {
      let runs = 0;
      const payload = script((context) => (runs++, run(context)));
      const { start, isDelayed, idle } = await putBack(2, payload);
      await start();
      await eventually(() => expect(runs).toBe(1));
      await eventually(isDelayed);
      await idle();
      await idle();
      expect(runs).toBe(1);
    });

    it('stays delayed if it is of version 1, or its queue is paused', async () => {
      const { app, id, queue, start, isDelayed, idle } = await putBack(1);
      await start();
      await idle();
      await idle();
      await isDelayed();

      await queue.pause();
      await app.get(Jobs).mark('tasks', [id], { v: 2 });
      await start();
      await isDelayed();
      await queue.resume();
      expect(await endsOf(app, [id])).toEqual(['succeeded']);
    });

    it('keeps its version and its look through a late mark', async () => {
      const { app, id } = await putBack(3);
      const jobs = app.get(Jobs);
      await jobs.mark('tasks', [id], { look: 10 });
      await jobs.mark('tasks', [id], { v: 2, look: 9 });
      const [{ data }] = await jobs.read('tasks', [id]);
      expect(data).toMatchObject({ v: 3, look: 10 });
    });
  },
);
