// Nothing that was released disappears. Both lists are read from the code.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, it } from 'node:test';
import { exportsOf } from './support/exports.js';
import { Fleet } from './support/fleet.js';
import { released, today } from './support/releases.js';

/** The samples show that the released list was really read. */
function assertKept(then, now, samples) {
  for (const sample of samples) assert.ok(then.includes(sample), sample);
  const gone = new Set(then.filter((name) => !now.includes(name)));
  assert.deepEqual([...gone], []);
}

void describe('What was released', () => {
  void it('is still exported', async () => {
    assertKept(await exportsOf(released), await exportsOf(today), [
      'package .: name TaskOptions',
      'package ./testing: value createTestApp',
      'src/database: value freePort',
    ]);
  });

  void it('is still a route or a setting', async (t) => {
    const fleet = await Fleet.create('PostgreSQL');
    t.after(() => fleet.close());
    async function namesOf(release) {
      const { child, exited } = fleet.spawn(release, 'surface.js', 'api');
      const [names] = await Promise.race([once(child, 'message'), exited]);
      return names ?? assert.fail(`The ${release.name} code did not start`);
    }
    assertKept(await namesOf(released), await namesOf(today), [
      'route POST /v1/tasks/:_/retry',
      'route USE /admin/queues',
      'setting TASK_STALL_MS',
      'setting WEBHOOK_URL',
    ]);
  });
});
