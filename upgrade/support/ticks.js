import assert from 'node:assert/strict';

/** How often the schedules in app/ are due. */
const TICK_MS = 2000;
/** How long after a tick's end a scheduler may still take it for unfinished. */
const END_NOTICED_MS = 500;

/** Each tick's task with the one before it, in the order of their times. A repeated run counts once. */
function pairsOf(runs) {
  const ticks = [...new Map(runs.map((run) => [run.id, run])).values()]
    // The first release has no `scheduledFor`, but a tick's id ends with its time.
    .map(({ id, tickAt }) => ({
      id,
      at: tickAt ?? Number(id.split(':').at(-1)),
    }))
    .sort((a, b) => a.at - b.at);
  assert.ok(ticks.length > 1, 'The schedule has ticked more than once');
  return ticks.slice(1).map((tick, index) => [ticks[index], tick]);
}

export function assertNoTickDoubled(runs) {
  for (const [earlier, later] of pairsOf(runs)) {
    const gapMs = later.at - earlier.at;
    assert.ok(
      gapMs >= TICK_MS,
      `${later.id} is ${gapMs} ms after ${earlier.id}`,
    );
  }
}

/** A tick is skipped by design while the one before has not ended, which a busy machine can cause. */
export async function assertNoTickLost(runs, api) {
  for (const [earlier, later] of pairsOf(runs)) {
    const lastMissingAt = later.at - TICK_MS;
    if (lastMissingAt <= earlier.at) continue;
    const { finishedAt } = await api.task(earlier.id);
    assert.ok(
      Date.parse(finishedAt) + END_NOTICED_MS >= lastMissingAt,
      `No tick between ${earlier.id} at ${earlier.at} and ${later.id} at ${later.at}`,
    );
  }
}
