import { Transform } from 'class-transformer';
import { IsInt, IsString } from 'class-validator';
import { z } from 'zod';
import { Task, TaskSchedules } from '../../../src/background-task/index.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import {
  Once,
  script,
  scriptedTask,
  type Scripted,
} from '../../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import {
  as,
  blocking,
  createTaskApp,
  HOUR,
  inTransaction,
  rawQueue,
  useTaskApp,
} from '../task-app.js';

const yearly = { cron: '0 9 1 1 *', timeZone: 'Asia/Tokyo' };

class Price {
  @Transform(({ value }) => value * 100)
  @IsInt()
  cents: number;

  @IsString()
  note: string;
}

@Task({ name: 'priced', payload: Price })
class Priced {
  run(_price: Price) {}
}

@Task({
  name: 'priced.by-schema',
  payload: z.object({
    cents: z.number().transform((n) => n * 100),
    note: z.string(),
  }),
})
class PricedBySchema {
  run(_price: Price) {}
}

describeOnBackends('Run-time schedules', (backend) => {
  const t = useTaskApp(backend, { providers: [Priced, PricedBySchema] });
  const using = closeAfterEach();
  const schedules = () => t.app.get(TaskSchedules);

  it('run as the caller who set them, until they are removed', async () => {
    const ran = gate<unknown>();
    const caller = t.app.get(CurrentCaller);
    const payload = script(() =>
      ran.open([caller.subject, caller.tenant, caller.roles]),
    );
    await as(t.app, { subject: 'ann', tenant: 'acme' }, async () => {
      await schedules().upsert('digest', Once, {
        cron: '* * * * * *',
        payload,
      });
      expect(await ran.opened).toEqual(['ann', 'acme', ['user']]);
      const { lastTaskId } = (await schedules().get('digest'))!;
      expect((await t.app.queue.waitFor(lastTaskId!)).state).toBe('succeeded');
      expect([
        await schedules().remove('digest'),
        await schedules().remove('digest'),
      ]).toEqual([true, false]);
      expect(await schedules().list()).toEqual([]);
    });
  });

  it('have keys of their own for each tenant, and outlast a start-up', async () => {
    const set = (tenant: string, key: string, data: unknown) =>
      as(t.app, { tenant }, () =>
        schedules().upsert(key, Once, {
          ...yearly,
          payload: script(undefined, data),
        }),
      );
    await Promise.all([
      set('north', 'b', 1),
      set('north', 'a', 2),
      set('south', 'a', 3),
    ]);
    await set('north', 'a', 4);
    await using(createTaskApp(t.stores));

    const listed = await as(t.app, { tenant: 'north' }, () =>
      schedules().list(),
    );
    expect(listed).toMatchObject([
      {
        key: 'a',
        name: 'once',
        ...yearly,
        payload: { data: 4 },
        lastRunAt: null,
      },
      { key: 'b', payload: { data: 1 } },
    ]);
    expect(listed[0].nextRunAt.toISOString()).toMatch(/-01-01T00:00/);
    expect(await schedules().get('a')).toBeUndefined();
  });

  it('keep their next tick when the rule is unchanged, and roll back with a transaction', async () => {
    const set = (everyMs: number) =>
      schedules().upsert('hourly', Once, { everyMs, payload: script() });
    const first = await set(HOUR);
    await eventually(async () =>
      expect((await schedules().get('hourly'))?.lastRunAt).toEqual(
        first.nextRunAt,
      ),
    );
    expect(+(await set(HOUR)).nextRunAt).toBe(+first.nextRunAt + HOUR);

    const undone = inTransaction(t.app, async () => {
      await set(2 * HOUR);
      throw new Error('Changed my mind');
    });
    await expect(undone).rejects.toThrow('Changed my mind');
    expect((await schedules().get('hourly'))?.everyMs).toBe(HOUR);
  });

  it.each([
    ['class', Priced],
    ['schema', PricedBySchema],
  ])(
    'give a payload that upsert takes back without a second transform, with a %s',
    async (key, type) => {
      await schedules().upsert(key, type, {
        ...yearly,
        payload: { cents: 5, note: 'a' },
      });
      const { payload } = (await schedules().get(key))!;
      await schedules().upsert(key, type, {
        ...yearly,
        payload: Object.assign(Object(payload), { note: 'b' }),
      });
      expect((await schedules().get(key))?.payload).toEqual({
        cents: 500,
        note: 'b',
      });
      await schedules().remove(key);
    },
  );

  it.each([
    [{ cron: '61 * * * *' }, 'The cron "61 * * * *" is not valid'],
    [{ cron: '0 0 31 2 *' }, 'The cron "0 0 31 2 *" is not valid'],
    [
      { cron: '0 7 * * *', timeZone: 'Mars/Base' },
      'timeZone "Mars/Base" is not a time zone',
    ],
    [{ cron: 7 }, 'cron must be a text'],
    [{}, 'either cron or everyMs'],
    [{ everyMs: 5 }, 'everyMs must be'],
    [{ ...yearly, priority: 101 }, 'priority must be'],
    [{ ...yearly, payload: {} }, 'script must be a string'],
  ])('refuse %j with a 400 that names it', async (schedule, message) => {
    await expect(
      schedules().upsert('bad', Once, {
        payload: script(),
        ...Object(schedule),
      }),
    ).rejects.toMatchObject({
      status: 400,
      message: expect.stringContaining(message),
    });
  });
});

describeOnBackends('A schedule', (backend) => {
  const using = closeAfterEach();

  describe.each(['declared', 'set at run time'])('that is %s', (kind) => {
    async function start(payload: Scripted, options = {}) {
      const schedule = { everyMs: 200, priority: 7, payload };
      const declared = kind === 'declared' && { schedule };
      const type = scriptedTask({ name: 'tick', ...options, ...declared });
      const logs = captureLogs();
      const stores = await using(createStores(backend));
      const app: TestApp = await using(
        createTaskApp(stores, { providers: [type], override: logs.override }),
      );
      if (!declared) await app.get(TaskSchedules).upsert('key', type, schedule);
      return { app, type, logs };
    }

    it('tells each run its tick, has its priority, and lets no retries pile up', async () => {
      const runs: { id: string; tick: number }[] = [];
      const payload = script(({ task }) => {
        runs.push({ id: task.id, tick: Number(task.scheduledFor) });
        throw new Error('The upstream is down');
      });
      const { app, type } = await start(payload, { attempts: 100 });
      await eventually(() =>
        expect(new Set(runs.map(({ id }) => id)).size).toBeGreaterThan(4),
      );

      const ticks = runs.map(({ tick }) => tick);
      expect(ticks).toEqual(ticks.toSorted((a, b) => a - b));
      expect(ticks.filter((tick) => (tick - ticks[0]) % 200 !== 0)).toEqual([]);
      expect((await app.queue.get(runs[0].id))?.state).toBe('failed');
      expect((await rawQueue(app).getJob(runs[0].id))?.priority).toBe(7);
      const unfinished = (await app.tasks.enqueued(type)).filter(
        ({ finishedAt }) => !finishedAt,
      );
      expect(unfinished.length).toBeLessThanOrEqual(3);
    });

    it('skips its ticks while the last waits for its key', async () => {
      const stuck = blocking();
      let runs = 0;
      const concurrency = { key: () => 'all', max: 1 };
      const { app, type, logs } = await start(
        script(() => ++runs),
        { concurrency },
      );
      await app.queue.enqueue(type, stuck.payload);
      await stuck.started;
      const [before, skipped] = [runs, logs.matching('Skipped a tick').length];
      await eventually(() =>
        expect(logs.matching('Skipped a tick').length).toBeGreaterThan(
          skipped + 2,
        ),
      );
      expect(runs).toBe(before);
      stuck.finish();
      await eventually(() => expect(runs).toBeGreaterThan(before + 1));
    });
  });
});
