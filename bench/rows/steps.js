// What steps, tags and unique keys cost the tasks that use them, and the tasks that do not.
import { interleave } from '../harness/lab.js';
import { countStatements } from '../harness/statement-counter.js';
import { BACKENDS } from './tasks.js';

const start = (lab, env) => lab.app('starter/steps', env);

const threeSteps = (backend) => ({
  name: `steps-three-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Work in three parts, ${BACKENDS[backend]}`,
      unit: 'pieces/s',
      atLeast: 1.5,
    },
  ],
  note: 'Work in three parts: one task with three steps, against three tasks chained with `after`. The queue is filled beforehand, so the enqueues are not timed.',
  async start(lab) {
    const count = lab.count(500);
    const contenders = {
      steps: { kind: 'steps', app: await start(lab) },
      continuations: { kind: 'chain', app: await start(lab) },
    };
    return interleave(contenders, async ({ app, kind }) => {
      await app.fill(kind, count);
      await app.store.analyze();
      return { rate: await lab.profiled(app, () => app.drain(kind, count)) };
    });
  },
});

const uniqueEnqueues = (backend) => ({
  name: `steps-unique-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Enqueue with a tag and a unique key, 64 producers, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast: 0.6,
    },
  ],
  note: 'Enqueue with a tag and a unique key: against tasks with a `concurrency` key. Every key is new, and the queue is paused.',
  async start(lab) {
    const count = lab.count(1000);
    const contenders = {
      'tag and unique key': { kind: 'unique', app: await start(lab) },
      keyed: { kind: 'keyed', app: await start(lab) },
    };
    return interleave(contenders, async ({ app, kind }) => ({
      rate: await lab.profiled(app, () => app.fill(kind, count)),
    }));
  },
});

const tagged = (backend) => ({
  name: `steps-tagged-${backend}`,
  backend,
  figures: [
    {
      key: 'ms',
      title: `The ten tasks of one tag, by the number of kept tasks, ${BACKENDS[backend]}`,
      unit: 'ms',
      atMost: 2,
    },
  ],
  note: 'The ten tasks of one tag: the median of 100 calls of `tagged`. Every kept task has a tag, and is due in a day.',
  async start(lab) {
    const keep = async (kept) => {
      const app = await start(lab);
      await app.keep(kept);
      await app.store.analyze();
      return { app, kept };
    };
    const contenders = {
      '100,000': await keep(lab.count(100_000)),
      '10,000': await keep(lab.count(10_000)),
    };
    return interleave(contenders, async ({ app, kept }) => ({
      ms: await app.timeTagged(kept, lab.count(100)),
    }));
  },
});

const manySteps = (backend) => ({
  name: `steps-many-${backend}`,
  backend,
  figures: [
    {
      key: 'ms',
      title: `One task from its enqueue to its last step, ${BACKENDS[backend]}`,
      unit: 'ms',
      atMost: 11,
    },
  ],
  async start(lab) {
    const app = await start(lab);
    return interleave(
      { '1,000 steps': 1000, '100 steps': 100 },
      async (count) => ({
        ms: await app.timeSteps(lab.count(count)),
      }),
    );
  },
});

/**
 * A plain task takes six statements with the queue on PostgreSQL, and none with it on Redis. `within`
 * allows half a statement more for the worker's timers, so one added query for each task misses it.
 */
const plainStatements = (backend, within) => ({
  name: `steps-unused-${backend}`,
  backend,
  rounds: 1,
  figures: [
    {
      key: 'each',
      title: `Statements to PostgreSQL for a plain task, queue on ${BACKENDS[backend]}`,
      unit: 'statements',
      within,
    },
  ],
  note: 'Statements for a plain task: all that one process sends while 500 tasks are enqueued and run one at a time, counted by a proxy. So no two tasks share a statement.',
  async start(lab) {
    const store = await lab.store();
    const counter = await countStatements(store.env.DATABASE_URL);
    const env = { DATABASE_URL: counter.url };
    const app = await lab.app('starter/tasks', env, store);
    await app.timeToStart(lab.count(100)); // lets the work of start-up end
    return async () => {
      const [before, count] = [counter.count, lab.count(500)];
      await app.timeToStart(count);
      return { starter: { each: (counter.count - before) / count } };
    };
  },
});

export const stepRows = Object.entries({ postgres: 6.5, redis: 0.5 }).flatMap(
  ([backend, statements]) => [
    threeSteps(backend),
    uniqueEnqueues(backend),
    tagged(backend),
    manySteps(backend),
    plainStatements(backend, statements),
  ],
);
