import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { cleaningUp } from '../harness/cleanup.js';
import { interleave } from '../harness/lab.js';
import { ROOT } from '../harness/workspace.js';
import { BACKENDS, drain } from './tasks.js';

const sync = {
  name: 'sync',
  rounds: 1,
  obstacle:
    !existsSync(join(ROOT, 'src/examples/todos')) && 'it needs src/examples',
  figures: [
    { key: 'seconds', title: 'Syncing todos, time', unit: 's', atMost: 11 },
    {
      key: 'peak',
      title: 'Syncing todos, peak resident memory',
      unit: 'MiB',
      atMost: 1.3,
    },
  ],
  async start(lab) {
    const upstream = await lab.process('servers/upstream');
    const env = { TODOS_API_URL: await upstream.url() };
    // A new process each time, since resident memory seldom falls again.
    const turn = (size) =>
      cleaningUp(async () => {
        const app = await lab.app('starter/sync', env);
        await upstream.reset(lab.count(5000));
        await app.sync();
        await app.store.reset();
        await upstream.reset(lab.count(size));
        const figures = await lab.profiled(
          app,
          () => app.sync(),
          `sync-${size}`,
        );
        assert.equal(await app.store.rowsIn('todos'), lab.count(size));
        return figures;
      });
    return interleave({ '200,000': 200_000, '20,000': 20_000 }, turn, {
      warmUp: false,
    });
  },
};

/** `prepare` starts a new process, and gives it with a function that does `count` pieces of work. */
const heap = (name, title, prepare) => ({
  name,
  rounds: 1,
  figures: [{ key: 'heap', title, unit: 'MiB', atMost: 1.1 }],
  start: (lab) => () =>
    cleaningUp(async () => {
      const { app, work } = await prepare(lab);
      await work(lab.count(20_000));
      const early = await app.heap();
      for (let step = 1; step < 10; step++) await work(lab.count(20_000));
      return {
        'after 200,000': { heap: await app.heap() },
        'after 20,000': { heap: early },
      };
    }),
});

const heapOfTasks = (backend) => ({
  backend,
  ...heap(
    `heap-tasks-${backend}`,
    `Heap after tasks with a scoped repository, ${BACKENDS[backend]}`,
    async (lab) => {
      const app = await lab.app('starter/tasks', { HANDLER: 'scoped' });
      return { app, work: (count) => drain(lab, app, count, 'scoped') };
    },
  ),
});

const heapOfCalls = heap('heap-calls', 'Heap after calls', async (lab) => {
  const upstream = await lab.process('servers/upstream');
  const app = await lab.app('starter/client', {
    UPSTREAM_URL: await upstream.url(),
  });
  const work = async (count) => {
    await upstream.reset();
    await lab.profiled(app, () => app.get(count));
    assert.equal(await upstream.served(), count);
  };
  return { app, work };
});

export const growthRows = [
  sync,
  heapOfTasks('redis'),
  // It takes minutes: npm run bench -- heap-tasks-postgres
  { ...heapOfTasks('postgres'), onlyByName: true },
  heapOfCalls,
];
