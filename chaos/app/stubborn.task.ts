import { setTimeout as delay } from 'node:timers/promises';
import {
  BackgroundTaskQueue,
  Task,
  type TaskContext,
} from '../../src/background-task/index.js';
import { Cues, type Cue } from '../cues.js';
import { LIMITS } from '../orders.js';
import { Effects } from './effects.service.js';
import { Witness } from './witness.service.js';
import { Work, WORK_OPTIONS } from './work.task.js';

const GLANCE_MS = 100;

const cues = new Cues(process.cwd());

@Task({ name: 'chaos.follow-up', payload: Work })
export class FollowUpTask {
  constructor(private readonly witness: Witness) {}

  run({ label }: Work): void {
    this.witness.saw('follow-up', label);
  }
}

/**
 * A task that ignores its signal, so that only the starter can stop it. The attempt whose worker is
 * lost sends one commit as the loss begins. It tries every other kind of effect once it has been
 * replaced. All other attempts do the same without that wait.
 */
@Task({
  name: 'chaos.stubborn',
  ...WORK_OPTIONS,
  timeoutMs: 300_000, // a timeout would stop the attempt, and hide that a lost lock does not
  concurrency: { key: (work: Work) => work.key, max: LIMITS.stubborn },
})
export class StubbornTask {
  constructor(
    private readonly witness: Witness,
    private readonly effects: Effects,
    private readonly queue: BackgroundTaskQueue,
  ) {}

  async run(work: Work, task: TaskContext): Promise<string> {
    const { witness, effects } = this;
    const { label, key } = work;
    witness.saw('start', label);

    const glanceUntil = async (cue: Cue) => {
      while (!cues.isGiven(cue, key)) {
        if (!task.signal.aborted) witness.saw('going', label);
        await delay(GLANCE_MS);
      }
    };
    const lost = glanceUntil('lost');
    const replaced = lost.then(async () => {
      if (cues.isGiven('chosen', witness.scope)) await glanceUntil('replaced');
    });
    const results = await Promise.allSettled([
      effects.commit(label, 'early commit', () => lost),
      effects.commit(label, 'commit', () => replaced),
      replaced.then(() => effects.query(label)),
      replaced.then(() =>
        effects.attempt(label, 'checkpoint', () => task.checkpoint(label)),
      ),
      replaced.then(() =>
        effects.attempt(label, 'enqueue', () =>
          this.queue.enqueue(FollowUpTask, work),
        ),
      ),
    ]);
    for (const result of results) {
      if (result.status === 'fulfilled') continue;
      const { name } = task.signal.reason ?? result.reason;
      witness.saw('throw', label, { error: name });
      throw result.reason;
    }
    witness.saw('end', label);
    return label;
  }
}
