// Nothing that was released disappears. All lists are read from the code.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, it } from 'node:test';
import { exportsOf } from './support/exports.js';
import { Fleet } from './support/fleet.js';
import { RELEASES, today } from './support/releases.js';

/** The samples show that the released list was really read. */
function assertKept(then, now, samples) {
  for (const sample of samples) assert.ok(then.includes(sample), sample);
  const gone = new Set(then.filter((name) => !now.includes(name)));
  assert.deepEqual([...gone], []);
}

async function routesAndSettingsOf(release) {
  const fleet = await Fleet.create('PostgreSQL', release);
  try {
    const { child, exited } = fleet.spawn(release, 'surface.js', 'api');
    const [names] = await Promise.race([once(child, 'message'), exited]);
    return names ?? assert.fail(`The code of ${release.name} did not start`);
  } finally {
    await fleet.close();
  }
}

let todaysExports, todaysRoutes;

for (const release of RELEASES) {
  void describe(`What ${release.name} released`, () => {
    void it('is still exported, or still a command', async () => {
      todaysExports ??= await exportsOf(today);
      assertKept(await exportsOf(release), todaysExports, [
        'package .: name TaskOptions',
        'package ./testing: value createTestApp',
        'src/database: value freePort',
        'npm script start:prod',
      ]);
    });

    void it('is still a route or a setting', async () => {
      todaysRoutes ??= routesAndSettingsOf(today);
      const [then, now] = await Promise.all([
        routesAndSettingsOf(release),
        todaysRoutes,
      ]);
      assertKept(then, now, [
        'route POST /v1/tasks/:_/retry',
        'route USE /admin/queues',
        'setting TASK_STALL_MS',
        'setting WEBHOOK_URL',
      ]);
    });
  });
}
