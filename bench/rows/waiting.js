import { interleave } from '../harness/lab.js';
import { BACKENDS } from './tasks.js';

const start = (lab) => lab.app('starter/waiting');

async function drain(lab, app, kind, count) {
  const rate = await lab.profiled(app, () => app.drain(kind, count));
  return { rate };
}

/** A row that holds one kind of task against plain ones. */
const beside = (backend, count, kind, title) => ({
  name: `waiting-${kind}-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `${title}, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast: 0.5,
    },
  ],
  async start(lab) {
    const contenders = {
      [kind]: { kind, app: await start(lab) },
      plain: { kind: 'plain', app: await start(lab) },
    };
    return interleave(contenders, ({ app, kind }) =>
      drain(lab, app, kind, lab.count(count)),
    );
  },
});

const held = (backend, count) => ({
  name: `waiting-held-${backend}`,
  backend,
  figures: [
    {
      key: 'rate',
      title: `Plain tasks beside 100,000 held, ${BACKENDS[backend]}`,
      unit: 'tasks/s',
      atLeast: 0.9,
    },
    {
      key: 'ms',
      title: `A new key behind 100,000 held, enqueue to start, ${BACKENDS[backend]}`,
      unit: 'ms',
      within: 1000,
    },
    {
      key: 'followMs',
      title: `A continuation's start after its predecessor's end, ${BACKENDS[backend]}`,
      unit: 'ms',
      within: 200,
    },
  ],
  async start(lab) {
    const contenders = { beside: await start(lab), alone: await start(lab) };
    await contenders.beside.hold(lab.count(100_000));
    let key = 0;
    return interleave(contenders, async (app) => ({
      ms: await app.timeNewKey(key++),
      followMs: await app.timeContinuation(),
      ...(await drain(lab, app, 'plain', lab.count(count))),
    }));
  },
});

const batchSize = (backend) => ({
  name: `waiting-batch-size-${backend}`,
  backend,
  figures: [
    {
      key: 'ms',
      title: `A batch from enqueue to end, ${BACKENDS[backend]}`,
      unit: 'ms',
      atMost: 11,
    },
  ],
  async start(lab) {
    const app = await start(lab);
    return interleave({ '10,000': 10_000, '1,000': 1000 }, async (count) => ({
      ms: await app.timeBatch(lab.count(count)),
    }));
  },
});

const schedules = (backend) => ({
  name: `waiting-schedules-${backend}`,
  backend,
  rounds: 1,
  figures: [
    {
      key: 'ms',
      title: `10,000 run-time schedules due together, until the last has run, ${BACKENDS[backend]}`,
      unit: 'ms',
      within: 60_000,
    },
  ],
  start: (lab) => async () => ({
    starter: { ms: await (await start(lab)).fire(lab.count(10_000)) },
  }),
});

export const waitingRows = Object.entries({
  postgres: 5000,
  redis: 20_000,
}).flatMap(([backend, count]) => [
  held(backend, count),
  beside(
    backend,
    count,
    'keyed',
    'Tasks over 1,000 keys, one at a time for each',
  ),
  beside(backend, count, 'members', "A batch's members"),
  batchSize(backend),
  schedules(backend),
]);
