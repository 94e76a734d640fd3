import { BACKENDS } from './tasks.js';

const figure = (backend, key, title, within) => ({
  key,
  title: `${title}, ${BACKENDS[backend]}`,
  unit: 'ms',
  within,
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

export const backlogRows = Object.keys(BACKENDS).map(due);
