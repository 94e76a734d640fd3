import assert from 'node:assert/strict';
import { interleave } from '../harness/lab.js';

export const BACKENDS = { postgres: 'PostgreSQL', redis: 'Redis' };

async function startPair(lab, baseline, env) {
  return {
    starter: await lab.app('starter/tasks', env),
    [baseline]: await lab.app('stock/tasks', env),
  };
}

/** Enqueues with no worker running. Gives tasks per second. */
async function enqueue(lab, app, count, producers) {
  await app.store.reset();
  const rate = await lab.profiled(app, () => app.enqueue(count, producers));
  assert.equal(await app.queued(), count);
  return rate;
}

/** Works off a queue that was filled beforehand. */
export async function drain(lab, app, count, handler) {
  await app.store.reset();
  await app.fill(count);
  await app.store.analyze();
  const rate = await lab.profiled(app, () => app.drain(count));
  await app.completed(count);
  if (handler === 'scoped')
    assert.equal(await app.store.rowsIn('marks'), count);
  return { rate };
}

const enqueueMany = (backend, count, atLeast) => ({
  name: `enqueue-64-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Enqueue, 64 producers, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast,
    },
  ],
  start: async (lab) =>
    interleave(
      await startPair(lab, 'Queue.add', { ROLE: 'api' }),
      async (app) => ({
        rate: await enqueue(lab, app, lab.count(count), 64),
      }),
    ),
});

const enqueueOne = (backend, count) => ({
  name: `enqueue-one-${backend}`,
  backend,
  figures: [
    {
      key: 'ms',
      title: `One enqueue at a time, mean, ${BACKENDS[backend]}`,
      unit: 'ms',
      atMost: 1.2,
    },
  ],
  start: async (lab) =>
    interleave(
      await startPair(lab, 'Queue.add', { ROLE: 'api' }),
      async (app) => ({
        ms: 1000 / (await enqueue(lab, app, lab.count(count), 1)),
      }),
    ),
});

const latency = (backend) => ({
  name: `latency-${backend}`,
  backend,
  figures: ['p50', 'p99'].map((key) => ({
    key,
    title: `Enqueue to start, ${key}, ${BACKENDS[backend]}`,
    unit: 'ms',
    atMost: 1.2,
  })),
  note: 'Enqueue to start: one task at a time, to an idle worker in the same process.',
  async start(lab) {
    const count = lab.count(300);
    const contenders = await startPair(lab, 'BullMQ');
    // A round is too short to warm the code up.
    for (const app of Object.values(contenders))
      await drain(lab, app, lab.count(2000));
    return interleave(contenders, async (app) => {
      await app.store.reset();
      const times = await lab.profiled(app, () => app.timeToStart(count));
      await app.completed(count);
      return times;
    });
  },
});

const scoped = (backend, count) => ({
  name: `tasks-scoped-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Tasks with a scoped repository, 32 at a time, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast: 1,
    },
  ],
  note: 'A task with a repository inserts one row. graphile-worker, on its defaults, deletes finished jobs; the others keep them.',
  async start(lab) {
    const contenders = await startPair(lab, 'request-scoped @Processor', {
      HANDLER: 'scoped',
    });
    if (backend === 'postgres') {
      const store = await lab.store();
      contenders['graphile-worker'] = {
        ...(await lab.process('peers/graphile-worker', store.env)),
        store,
      };
    }
    return interleave(contenders, (app) =>
      drain(lab, app, lab.count(count), 'scoped'),
    );
  },
});

const singleton = (backend, count) => ({
  name: `tasks-singleton-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Tasks with no scoped dependency, 32 at a time, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast: 0.85,
    },
  ],
  start: async (lab) =>
    interleave(await startPair(lab, 'singleton @Processor'), (app) =>
      drain(lab, app, lab.count(count)),
    ),
});

export const taskRows = [
  enqueueMany('postgres', 5000, 4),
  enqueueMany('redis', 30_000, 0.9),
  enqueueOne('postgres', 2500),
  enqueueOne('redis', 15_000),
  latency('postgres'),
  latency('redis'),
  scoped('postgres', 3000),
  scoped('redis', 8000),
  singleton('postgres', 4000),
  singleton('redis', 20_000),
];
