import { IsInt } from 'class-validator';
import { randomUUID } from 'node:crypto';
import { Task } from '../../../src/background-task/index.js';
import { eventually } from '../../../src/testing/index.js';
import { script } from '../../fixtures/scripted.module.js';
import {
  AlsoOrdered,
  Ordered,
  PerTenant,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { times } from '../../support/gate.js';
import {
  as,
  blocking,
  dispatched,
  endsOf,
  HOUR,
  rawQueue,
  statesOf,
  useTaskApp,
} from '../task-app.js';

class Line {
  @IsInt()
  order: number = 7;
}

@Task({
  name: 'line',
  payload: Line,
  concurrency: { key: ({ order }) => 7 / order, max: 1 },
})
class LineTask {
  run(_line: Line) {}
}

describeOnBackends('Tasks that wait', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
    providers: [LineTask],
  });
  const later = { delayMs: HOUR };

  describe('concurrency', () => {
    it('keeps a key in order through retries, snoozes and ends of every kind, whatever the priority', async () => {
      const { queue } = t.app;
      const steps: string[] = [];
      const step = (
        name: string,
        body: Parameters<typeof script>[0] = () => {},
      ) => script((run) => (steps.push(name), body(run)), 'one order');
      let snoozes = 0;
      const stuck = blocking('one order');
      const tasks = await queue.enqueueMany(
        Ordered,
        [
          step('fails twice', () => Promise.reject(new Error('no'))),
          step('snoozes', ({ task }) => snoozes++ || task.snooze(50)),
          stuck.payload,
          step('never runs'),
          step('last'),
        ],
        (_, index) => ({ priority: 100 - index }),
      );
      await stuck.started;
      await queue.cancel(tasks[3]);
      await queue.cancel(tasks[2]);
      expect(await endsOf(t.app, tasks)).toEqual([
        'failed',
        'succeeded',
        'cancelled',
        'cancelled',
        'succeeded',
      ]);
      expect(steps).toEqual([
        'fails twice',
        'fails twice',
        'snoozes',
        'snoozes',
        'last',
      ]);
    });

    it('gives each key its own room, and limits nothing without a key', async () => {
      const { queue } = t.app;
      const runs = times(8, () => blocking());
      const enqueue = (tenant: string | undefined, from: number, to: number) =>
        as(t.app, { tenant }, () =>
          queue.enqueueMany(
            PerTenant,
            runs.slice(from, to).map(({ payload }) => payload),
          ),
        );
      const tasks = [
        ...(await enqueue('big', 0, 4)),
        ...(await enqueue('small', 4, 5)),
        ...(await enqueue(undefined, 5, 8)),
      ];
      await Promise.all([0, 1, 4, 5, 6, 7].map((index) => runs[index].started));
      await dispatched(t.app);
      expect(await statesOf(t.app, tasks.slice(2, 4))).toEqual([
        'queued',
        'queued',
      ]);

      runs[1].finish();
      await runs[2].started;
      await dispatched(t.app);
      expect(await statesOf(t.app, tasks.slice(0, 4))).toEqual([
        'running',
        'succeeded',
        'running',
        'queued',
      ]);
      for (const { finish } of runs) finish();
      await endsOf(t.app, tasks);
    });

    it('shares a key within a group, across queues, and sends a retry to the back of its line', async () => {
      const { queue } = t.app;
      const steps: string[] = [];
      const retried = await queue.enqueue(
        AlsoOrdered,
        script(
          () => steps.push('retried') === 1 && Promise.reject(new Error('no')),
          'shared',
        ),
      );
      await queue.waitFor(retried);
      const stuck = blocking('shared');
      await queue.enqueue(Ordered, stuck.payload);
      await queue.enqueue(
        AlsoOrdered,
        script(() => steps.push('next'), 'shared'),
      );
      await stuck.started;
      expect((await queue.retry(retried)).state).toBe('queued');
      await dispatched(t.app);
      expect(steps).toEqual(['retried']);

      stuck.finish();
      expect(await queue.waitFor(retried)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
      expect(steps).toEqual(['retried', 'next', 'retried']);
    });

    it('lets a delayed task join its line only when it is due', async () => {
      const { queue } = t.app;
      const delayed = await queue.enqueue(
        Ordered,
        script(undefined, 'patient'),
        later,
      );
      await queue.waitFor(
        await queue.enqueue(Ordered, script(undefined, 'patient')),
      );
      expect((await t.app.tasks.fastForward(delayed)).state).toBe('succeeded');
    });

    it('holds a task that was stored before its class had a key', async () => {
      const { queue } = t.app;
      const stuck = blocking('older');
      await queue.enqueue(Ordered, stuck.payload);
      await stuck.started;
      const jobId = randomUUID();
      const payload = JSON.stringify(script(undefined, 'older'));
      const job = await rawQueue(t.app).add(
        'ordered',
        { v: 1, payload },
        { jobId },
      );
      await eventually(async () =>
        expect(await job.getState()).toBe('delayed'),
      );
      stuck.finish();
      expect(await queue.waitFor(jobId)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
    });

    it('shows the key function the payload with its defaults, and refuses a key that is none', async () => {
      const { queue } = t.app;
      await queue.waitFor(await queue.enqueue(LineTask, Object({})));
      await expect(queue.enqueue(LineTask, { order: 0 })).rejects.toThrow(
        'The concurrency key of line must be a string, a number or undefined',
      );
      const odd = await queue.enqueue(
        Ordered,
        script(undefined, `\0\ud800${'x'.repeat(9000)}`),
      );
      expect((await queue.waitFor(odd)).state).toBe('succeeded');
    });
  });
});
