import fc from 'fast-check';
import { randomUUID } from 'node:crypto';
import {
  PermanentTaskError,
  type TaskState,
} from '../../../src/background-task/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { script, scriptedTask } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { gate } from '../../support/gate.js';
import { statesOf, useTaskApp } from '../task-app.js';

// Random enqueues, ends, cancels and retries, each held against a model in which a key is an array.

const MAX = 2;
const Keyed = scriptedTask({
  name: 'keyed',
  concurrency: { key: ({ data }) => String(data), max: MAX },
});

interface Member {
  id: string;
  key: string;
  ended?: TaskState;
  batch?: Batch;
  /** Ends the run that is under way. */
  finish?: (succeeds: boolean) => void;
}

interface Batch {
  id: string;
  members: Member[];
  cancelled?: boolean;
}

class Model {
  readonly tasks: Member[] = [];
  readonly batches: Batch[] = [];
  private line: Member[] = [];

  join(task: Member) {
    task.ended = undefined;
    this.line.push(task);
  }

  end(task: Member, state: TaskState) {
    task.ended = state;
    this.line = this.line.filter((other) => other !== task);
  }

  stateOf(task: Member) {
    const turn = this.line.filter(({ key }) => key === task.key).indexOf(task);
    return task.ended ?? (turn < MAX ? 'running' : 'queued');
  }

  expected({ members, cancelled: asked }: Batch) {
    const count = (state: TaskState) =>
      members.filter(({ ended }) => ended === state).length;
    const progress = {
      total: members.length,
      succeeded: count('succeeded'),
      failed: count('failed'),
      cancelled: count('cancelled'),
    };
    if (members.some(({ ended }) => !ended))
      return { progress, state: expect.stringMatching(/queued|running/) };
    if (progress.succeeded === progress.total)
      return { progress, state: 'succeeded' };
    return {
      progress,
      state:
        asked || progress.cancelled === progress.total ? 'cancelled' : 'failed',
    };
  }
}

const command = fc.record({
  action: fc.constantFrom(
    'enqueue',
    'batch',
    'succeed',
    'succeed',
    'fail',
    'fail',
    'cancel',
    'retry',
    'retry',
    'cancel batch',
    'retry batch',
  ),
  keys: fc.array(fc.constantFrom('a', 'b'), { minLength: 1, maxLength: 4 }),
  pick: fc.nat(100),
});
type Command = typeof command extends fc.Arbitrary<infer Value> ? Value : never;

async function play(app: TestApp, commands: Command[]) {
  const { queue } = app;
  const model = new Model();
  const prefix = randomUUID();
  const payloadOf = (member: Member) =>
    script(async ({ task }) => {
      const end = gate<boolean>();
      member.finish = end.open;
      task.signal.addEventListener('abort', () => end.open(false));
      const succeeds = await end.opened;
      member.finish = undefined;
      if (!succeeds) throw new PermanentTaskError('no');
    }, prefix + member.key);
  const isRetryable = ({ ended }: Member) =>
    ended === 'failed' || ended === 'cancelled';

  async function apply({ action, keys, pick }: Command) {
    const choose = <T>(items: T[]): T | undefined => items[pick % items.length];
    if (action === 'enqueue' || action === 'batch') {
      const members: Member[] = keys.map((key) => ({ id: '', key }));
      const ids = [];
      if (action === 'enqueue')
        ids.push(...(await queue.enqueueMany(Keyed, members.map(payloadOf))));
      else {
        const batch = {
          id: (await queue.enqueueBatch(Keyed, members.map(payloadOf))).id,
          members,
        };
        model.batches.push(batch);
        for (const member of members) member.batch = batch;
        for await (const task of queue.tasksOf(batch.id)) ids.push(task);
      }
      for (const [index, member] of members.entries()) {
        member.id = ids[index].id;
        model.tasks.push(member);
        model.join(member);
      }
    } else if (action === 'succeed' || action === 'fail') {
      const task = choose(model.tasks.filter(({ finish }) => finish));
      task?.finish?.(action === 'succeed');
      if (task) model.end(task, action === 'succeed' ? 'succeeded' : 'failed');
    } else if (action === 'cancel') {
      const task = choose(model.tasks.filter(({ ended }) => !ended));
      if (task) model.end(task, (await queue.cancel(task.id), 'cancelled'));
    } else if (action === 'retry') {
      const task = choose(model.tasks.filter(isRetryable));
      if (task) model.join((await queue.retry(task.id), task));
    } else if (action === 'cancel batch') {
      const batch = choose(
        model.batches.filter(({ members }) =>
          members.some(({ ended }) => !ended),
        ),
      );
      if (!batch) return;
      await queue.cancel(batch.id);
      batch.cancelled = true;
      for (const task of batch.members)
        if (!task.ended) model.end(task, 'cancelled');
    } else {
      const batch = choose(
        model.batches.filter(
          ({ members }) =>
            members.every(({ ended }) => ended) && members.some(isRetryable),
        ),
      );
      if (!batch) return;
      await queue.retry(batch.id);
      batch.cancelled = false;
      for (const task of batch.members.filter(isRetryable)) model.join(task);
    }
  }

  for (const each of commands) {
    await apply(each);
    const states = model.tasks.map((task) => model.stateOf(task));
    await eventually(async () => {
      expect(model.tasks.map(({ finish }) => Boolean(finish))).toEqual(
        states.map((state) => state === 'running'),
      );
      expect(
        await statesOf(
          app,
          model.tasks.map(({ id }) => id),
        ),
      ).toEqual(states);
      for (const batch of model.batches)
        expect(await queue.get(batch.id)).toMatchObject(model.expected(batch));
    });
  }
}

describeOnBackends('Keys and batches', (backend) => {
  const t = useTaskApp(backend, {
    providers: [Keyed],
    env: { TASK_CONCURRENCY: '100' },
  });

  it('do as a simple model does, whatever is done to them', async () => {
    const games = fc.sample(
      fc.array(command, { minLength: 30, maxLength: 30 }),
      { seed: 9, numRuns: 6 },
    );
    await Promise.all(games.map((commands) => play(t.app, commands)));
  });
});
