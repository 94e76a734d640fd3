import {
  BackgroundTaskConsumer,
  BackgroundTaskModule,
} from '../../../src/background-task/index.js';
import { RunningAttempts } from '../../../src/background-task/running/running-attempts.service.js';
import { eventually } from '../../../src/testing/index.js';
import { script, scriptedTask } from '../../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import { createTaskApp } from '../task-app.js';

const Limited = scriptedTask({ name: 'limited', queue: 'limited' });

describeOnBackends('An idle worker', (backend) => {
  const using = closeAfterEach();

  /** Two workers that look for work only when something wakes them. */
  async function twoWorkers(limits) {
    const stores = await using(createStores(backend));
    const start = async () => {
      const app = await using(
        createTaskApp(stores, {
          imports: [
            BackgroundTaskModule.registerQueue({ name: 'limited', ...limits }),
          ],
          providers: [Limited],
          env: { SHUTDOWN_GRACE_MS: '20000' },
        }),
      );
      const worker = app.get(BackgroundTaskConsumer).workerOf('limited');
      worker.opts.drainDelay = 120;
      return { app, worker };
    };
    return [await start(), await start()];
  }

  it("takes over the room that a stopping worker leaves in the queue's concurrency", async () => {
    const workers = await twoWorkers({ concurrency: 1 });
    const [started, end] = [gate(), gate()];
    let hasSecondRun = false;
    await workers[0].app.queue.enqueueMany(Limited, [
      script(() => (started.open(), end.opened)),
      script(() => (hasSecondRun = true)),
    ]);
    await started.opened;
    const isBusy = ({ app }) => [...app.get(RunningAttempts).locks].length > 0;
    const [busy, idle] = isBusy(workers[0]) ? workers : workers.toReversed();
    // The idle worker must have been turned away, and be waiting again.
    await eventually(() =>
      expect(idle.worker).toMatchObject({
        drained: true,
        waiting: expect.anything(),
      }),
    );

    const closed = busy.app.close();
    await eventually(() => expect(busy.worker.closing).toBeDefined());
    end.open();
    await closed;
    await eventually(() => expect(hasSecondRun).toBe(true));
  });

  it('goes on in each period of a rate limit, also when the queue has a concurrency', async () => {
    const workers = await twoWorkers({
      concurrency: 2,
      rateLimit: { max: 3, perMs: 1000 },
    });
    const ends = times(7, () => gate());
    let runs = 0;
    await workers[0].app.queue.enqueueMany(
      Limited,
      ends.map(() => script(() => ends[runs++].opened)),
    );
    for (const [index, end] of ends.entries()) {
      await eventually(() => expect(runs).toBeGreaterThan(index));
      end.open();
    }
    expect(runs).toBe(7);
  });
});
