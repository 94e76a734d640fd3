import { BackgroundTaskQueue, Task } from '../../src/background-task/index.js';
import { expose } from '../shared/expose.js';
import { core, start } from './start.js';

const WEEK_MS = 7 * 86_400_000;

@Task({ name: 'plain' })
class PlainTask {
  run(): void {}
}

const get = await start({ imports: core, providers: [PlainTask] });
const queue = get(BackgroundTaskQueue);

expose({
  /** Enqueues a continuation whose predecessor is due in a week. */
  async addContinuation() {
    const { id } = await queue.enqueue(PlainTask, undefined, {
      delayMs: WEEK_MS,
    });
    await queue.enqueue(PlainTask, undefined, { after: id });
  },
});
