import assert from 'node:assert/strict';
import { BACKENDS } from './tasks.js';

const TITLES = {
  list: 'A filtered page of 100,000 kept tasks',
  failures: 'Their failures by cause',
  overview: 'Their queue and failures at once',
  backlog: 'Their unfinished ones by name and tenant',
  text: 'A search for text that one of them has',
  commonText: 'A search for text that all of them have',
  tag: "A search by tag, and that task's details",
  startMs: 'The slowest start of a task meanwhile',
};
const TARGETS = { tag: 200, startMs: 1000 };

const views = (backend) => ({
  name: `console-${backend}`,
  backend,
  figures: Object.entries(TITLES).map(([key, title]) => ({
    key,
    title: `${title}, ${BACKENDS[backend]}`,
    unit: 'ms',
    within: TARGETS[key] ?? 2000,
  })),
  note: 'Of the kept tasks, 60 per cent have succeeded, 15 have failed and 25 are delayed. Each has a tenant, a tag and a payload of 140 characters.',
  async start(lab) {
    const count = lab.count(100_000);
    const app = await lab.app('starter/console', { LOG_LEVEL: 'silent' });
    const { failed, delayed } = await app.fill(count);
    await app.store.analyze();
    const expected = {
      list: count,
      failures: failed,
      overview: failed,
      backlog: delayed,
      text: 1,
      commonText: count,
      tag: 1,
    };
    return async () => {
      const starter = { startMs: 0 };
      for (const [view, number] of Object.entries(expected)) {
        const { found, ms, startMs } = await lab.profiled(
          app,
          () => app.timeView(view),
          `console-${backend}-${view}`,
        );
        assert.equal(found, number, view);
        starter[view] = ms;
        starter.startMs = Math.max(starter.startMs, startMs);
      }
      return { starter };
    };
  },
});

export const consoleRows = Object.keys(BACKENDS).map(views);
