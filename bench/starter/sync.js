// JavaScript, so that the type check does not miss src/examples once it is deleted.
import { AppModule } from '../../src/app.module.js';
import { BackgroundTaskQueue } from '../../src/background-task/index.js';
import { SyncTodosTask } from '../../src/examples/todos/sync-todos.task.js';
import { expose } from '../shared/expose.js';
import { start } from './start.js';

const get = await start({ imports: [AppModule] });
const queue = get(BackgroundTaskQueue);

expose({
  async sync() {
    let peak = 0;
    const sample = () => (peak = Math.max(peak, process.memoryUsage.rss()));
    const sampler = setInterval(sample, 20);
    const task = await queue.waitFor(await queue.enqueue(SyncTodosTask, {}));
    clearInterval(sampler);
    if (task.state !== 'succeeded')
      throw new Error(`The sync failed: ${task.error?.message}`);
    return {
      seconds: (new Date(task.finishedAt) - new Date(task.startedAt)) / 1000,
      peak: sample() / 2 ** 20,
    };
  },
});
