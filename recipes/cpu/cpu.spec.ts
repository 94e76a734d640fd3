import type { ChildProcess } from 'node:child_process';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { resolve } from 'node:path';
import { eventually, type TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../../test/support/core.js';

// A thread or a child process cannot load TypeScript, so these tests use the compiled files.
const built = (file: string) =>
  import(resolve('recipes/dist/recipes/cpu', file));
const { ThreadTask }: typeof import('./thread.task.js') =
  await built('thread.task.js');
const { ProcessTask }: typeof import('./process.task.js') =
  await built('process.task.js');

/** Takes minutes, and reports its first progress within about a second. */
const LONG = { below: 200_000_000 };

let app: TestApp;
beforeAll(async () => {
  app = await createCoreApp({ providers: [ThreadTask, ProcessTask] });
});
afterAll(() => app.close());

async function startLong(type: typeof ThreadTask | typeof ProcessTask) {
  const task = await app.queue.enqueue(type, LONG);
  await eventually(
    async () =>
      expect((await app.queue.get(task))?.progress).toBeGreaterThan(0),
    30_000,
  );
  return task;
}

it.each([ThreadTask, ProcessTask])('gives the result of %p', async (type) => {
  const task = await app.queue.enqueue(type, { below: 1_000_000 });
  expect(await app.queue.waitFor(task)).toMatchObject({
    state: 'succeeded',
    result: 78_498,
  });
});

it('reports the progress of a thread, and ends the thread on a cancel', async () => {
  const task = await startLong(ThreadTask);
  const [thread] = app.get(ThreadTask).pool.threads;
  const exited = once(thread, 'exit');

  await app.queue.cancel(task);

  await exited;
  expect((await app.queue.waitFor(task)).state).toBe('cancelled');
  expect((await app.tasks.run(ThreadTask, { below: 100 })).result).toBe(25);
});

it('reports the progress of a program, and kills the program on a cancel', async () => {
  const children: ChildProcess[] = [];
  const note = (message: unknown) =>
    children.push((message as { process: ChildProcess }).process);
  subscribe('child_process', note);
  const task = await startLong(ProcessTask);
  unsubscribe('child_process', note);

  await app.queue.cancel(task);

  expect((await app.queue.waitFor(task)).state).toBe('cancelled');
  await eventually(() =>
    expect(children.map(({ signalCode }) => signalCode)).toEqual(['SIGKILL']),
  );
});

it('fails with what a failed program has said', async () => {
  await expect(app.tasks.run(ProcessTask, { below: 2 ** 33 })).rejects.toThrow(
    'ended with code 2: The limit is 2^32.',
  );
});
