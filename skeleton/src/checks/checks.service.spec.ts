import { mockTaskQueue } from 'nest-tasks-starter/testing';
import { ChecksService } from './checks.service.js';
import { RunCheckTask } from './run-check.task.js';

// A unit spec: the queue is a stand-in, so no server starts.
describe('ChecksService', () => {
  it('puts a check off by the given minutes', async () => {
    const queue = mockTaskQueue();

    await new ChecksService(queue).schedule({ label: 'later', inMinutes: 2 });

    expect(queue.enqueued(RunCheckTask)).toMatchObject([
      { payload: { label: 'later' }, options: { delayMs: 120_000 } },
    ]);
  });
});
