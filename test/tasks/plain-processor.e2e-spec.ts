import {
  BullModule,
  getQueueToken,
  Processor,
  WorkerHost,
} from '@nestjs/bullmq';
import type { Queue } from 'bullmq';
import { eventually } from '../../src/testing/index.js';
import { Once, script } from '../fixtures/scripted.module.js';
import { createStores, describeOnRedis } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createTaskApp } from './task-app.js';

@Processor('mail')
class MailProcessor extends WorkerHost {
  async process() {
    return 'sent';
  }
}

// What docs/moving-in.md says of the time while both exist.
describeOnRedis('A plain @Processor beside the tasks', () => {
  const open = closeAfterEach();

  it.each([
    ['all', 'succeeded'],
    ['api', 'queued'],
  ])('runs under ROLE=%s, where a task is %s', async (ROLE, state) => {
    const stores = await open(createStores('Redis'));
    const { DATABASE_URL, REDIS_URL: url } = stores.env;
    const app = await open(
      createTaskApp(
        { env: { DATABASE_URL, REDIS_URL: undefined } },
        {
          imports: [
            BullModule.forRoot({ connection: { url } }),
            BullModule.registerQueue({ name: 'mail' }),
          ],
          providers: [MailProcessor],
          env: { ROLE },
        },
      ),
    );

    const task = await app.queue.enqueue(Once, script());
    const job = await app.get<Queue>(getQueueToken('mail')).add('welcome', {});

    await eventually(async () => {
      expect(await job.getState()).toBe('completed');
      expect((await app.queue.get(task))?.state).toBe(state);
    });
  });
});
