import { BACKENDS } from './tasks.js';

const figure = (backend, key, title, within) => ({
  key,
  title: `${title}, ${BACKENDS[backend]}`,
  unit: 'ms',
  within,
});

const search = (backend) => ({
  name: `backlog-search-${backend}`,
  backend,
  figures: [
    figure(backend, 'ms', 'A filtered page of 100,000 kept tasks', 2000),
    figure(backend, 'startMs', 'The slowest start of a task meanwhile', 1000),
  ],
  async start(lab) {
    const [app, count] = [await lab.app('starter/waiting'), lab.count(100_000)];
    await app.drain('plain', count);
    return async () => ({ starter: await app.timeSearch(count) });
  },
});

const due = (backend) => ({
  name: `backlog-due-${backend}`,
  backend,
  rounds: 1,
  figures: [
    figure(backend, 'ms', 'The first of 500,000 tasks due together', 2000),
    figure(backend, 'countMs', 'Counting them meanwhile', 1000),
  ],
  start: (lab) => async () => ({
    starter: await (
      await lab.app('starter/waiting')
    ).fallDue(lab.count(500_000)),
  }),
});

export const backlogRows = Object.keys(BACKENDS).flatMap((backend) => [
  search(backend),
  due(backend),
]);
