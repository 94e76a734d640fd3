import {
  TaskOperations,
  type EnqueueOptions,
} from '../../src/background-task/index.js';
import {
  Once,
  script,
  scriptedTask,
  type Scripted,
} from '../fixtures/scripted.module.js';
import { describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { aborted } from '../support/gate.js';
import { createTaskApp, useTaskApp } from './task-app.js';

const DAY = 86_400_000;
const later = { delayMs: DAY };
const briefly = { timeoutMs: 1000 };

const Keyed = scriptedTask({
  name: 'keyed',
  concurrency: { key: () => 'one', max: 1 },
});

describeOnBackends('fastForward', (backend) => {
  const t = useTaskApp(backend, { providers: [Keyed] });
  const open = closeAfterEach();

  async function enqueue(
    type: typeof Once,
    payload: Scripted,
    options?: EnqueueOptions,
  ) {
    const task = await t.app.queue.enqueue(type, payload, options);
    await open({ close: () => t.app.queue.cancel(task).catch(() => {}) });
    return task;
  }

  it('skips the waits of the tasks that a task comes after', async () => {
    const first = await enqueue(Once, script(), later);
    const second = await enqueue(Once, script(), { after: first.id, ...later });
    const third = await enqueue(Once, script(), { after: second.id });

    expect((await t.app.tasks.fastForward(third)).state).toBe('succeeded');
  });

  it('follows a task through many snoozes', async () => {
    let runs = 0;
    const polling = script(({ task }) =>
      ++runs < 40 ? task.snooze(DAY) : runs,
    );

    const task = await enqueue(Once, polling);

    expect(
      (await t.app.tasks.fastForward(task, { timeoutMs: 50_000 })).result,
    ).toBe(40);
  });

  it('says that a task waits for the clock', async () => {
    const deadline = new Date(Date.now() + 3 * DAY);
    const task = await enqueue(
      Once,
      script(({ task }) => task.snooze(deadline)),
    );

    await expect(t.app.tasks.fastForward(task)).rejects.toThrow(
      `It snoozes until ${deadline.toISOString()} each time`,
    );
  });

  it('says that an attempt is still running, also of the task before', async () => {
    const first = await enqueue(
      Once,
      script(({ task }) => aborted(task.signal)),
    );
    const second = await enqueue(Once, script(), { after: first.id });

    await expect(t.app.tasks.fastForward(second, briefly)).rejects.toThrow(
      /its "after" task.*An attempt is still running/,
    );
  });

  it('says that the key is taken', async () => {
    await enqueue(
      Keyed,
      script(({ task }) => task.snooze(DAY)),
    );
    const second = await enqueue(Keyed, script());

    await expect(t.app.tasks.fastForward(second, briefly)).rejects.toThrow(
      'concurrency limit of its key',
    );
  });

  it('says that a client cannot send its call', async () => {
    const unsent = Object.assign(new Error('breaker open'), { unsent: true });
    const task = await enqueue(
      Once,
      script(() => Promise.reject(unsent)),
    );

    await expect(t.app.tasks.fastForward(task, briefly)).rejects.toThrow(
      'cannot send the call yet',
    );
  });

  it('says that the queue is paused', async () => {
    const operations = t.app.get(TaskOperations);
    await operations.pause('tasks');
    await open({ close: () => operations.resume('tasks') });
    const task = await enqueue(Once, script());

    await expect(t.app.tasks.fastForward(task, 3)).rejects.toThrow(
      'once has not ended after 3 skips. Its queue "tasks" is paused.',
    );
  });

  it('says that the application runs no tasks', async () => {
    const env = { ROLE: 'api', TASK_PREFIX: 'idle' };
    const api = await open(createTaskApp(t.stores, { env }));
    const task = await api.queue.enqueue(Once, script());

    await expect(api.tasks.fastForward(task, 3)).rejects.toThrow(
      'runs no tasks',
    );
  });
});
