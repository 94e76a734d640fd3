import assert from 'node:assert/strict';
import { interleave } from '../harness/lab.js';
import { BATCHED_IN_FLIGHT, CONCURRENCY } from '../shared/load.js';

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

async function startPeer(lab, script, env) {
  const store = await lab.store();
  const commands = await lab.process(`peers/${script}`, {
    ...store.env,
    ...env,
  });
  return { ...commands, store };
}

/** graphile-worker's defaults claim a job only for a free slot, as the starter does. */
async function startUnbatchedPeer(lab, env) {
  if (lab.row.backend !== 'postgres') return {};
  return { 'graphile-worker': await startPeer(lab, 'graphile-worker', env) };
}

/** The fastest other queues on PostgreSQL, and the starter with as many tasks claimed at once. */
const inFlight = (handler, title, count) => ({
  name: `in-flight-${handler}`,
  backend: 'postgres',
  figures: [
    {
      key: 'rate',
      title: `${title}, ${BATCHED_IN_FLIGHT} in flight, PostgreSQL`,
      unit: 'tasks/s',
      atLeast: 1,
    },
  ],
  note: `In flight means claimed and not yet recorded. The starter runs all of those at once, and the batched peers ${CONCURRENCY} of them.`,
  async start(lab) {
    const env = { HANDLER: handler };
    const contenders = {
      starter: await lab.app('starter/tasks', {
        ...env,
        TASK_CONCURRENCY: BATCHED_IN_FLIGHT,
      }),
      'pg-boss, batched': await startPeer(lab, 'pg-boss', env),
      'graphile-worker, batched': await startPeer(lab, 'graphile-worker', {
        ...env,
        LOCAL_QUEUE: BATCHED_IN_FLIGHT - CONCURRENCY,
      }),
    };
    return interleave(contenders, (app) =>
      drain(lab, app, lab.count(count), handler),
    );
  },
});

const scoped = (backend, count, atLeast) => ({
  name: `tasks-scoped-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Tasks with a scoped repository, 32 at a time, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast,
    },
  ],
  note: 'A task with a repository inserts one row. graphile-worker deletes finished jobs; the others keep them.',
  async start(lab) {
    const env = { HANDLER: 'scoped' };
    const contenders = {
      ...(await startPair(lab, 'request-scoped @Processor', env)),
      ...(await startUnbatchedPeer(lab, env)),
    };
    return interleave(contenders, (app) =>
      drain(lab, app, lab.count(count), 'scoped'),
    );
  },
});

const singleton = (backend, count, atLeast) => ({
  name: `tasks-singleton-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Tasks with no scoped dependency, 32 at a time, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast,
    },
  ],
  start: async (lab) =>
    interleave(
      {
        ...(await startPair(lab, 'singleton @Processor')),
        ...(await startUnbatchedPeer(lab)),
      },
      (app) => drain(lab, app, lab.count(count)),
    ),
});

export const taskRows = [
  enqueueMany('postgres', 5000, 4),
  enqueueMany('redis', 30_000, 0.9),
  enqueueOne('postgres', 2500),
  enqueueOne('redis', 15_000),
  latency('postgres'),
  latency('redis'),
  scoped('postgres', 5000, 1.75),
  scoped('redis', 8000, 1),
  singleton('postgres', 10_000, 3),
  singleton('redis', 30_000, 0.7),
  inFlight('singleton', 'Tasks with no scoped dependency', 30_000),
  inFlight('scoped', 'Tasks with a scoped repository', 15_000),
];
