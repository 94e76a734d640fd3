// The states that only the latest release can store: held keys, batches, debounce and the like.
import assert from 'node:assert/strict';
import { until } from './until.js';

export const HOUR = 3_600_000;

/** A ledger's script that gives `verdict` to a release's runs, and lets today's succeed. */
export const beforeUpgrade = (verdict) => (run) =>
  run.release === 'today' ? {} : verdict(run);

/** What the members of the batch "open batch" do, by their note. */
const MEMBERS = {
  succeeds: {},
  fails: { fail: 'Broken' },
  'backs off': { fail: 'Busy', retryAfterMs: HOUR },
};

/** Needs a worker. Adds each task's id to `ids`. */
export async function storeStartedWaiting(api, ledger, ids) {
  const script = (label, verdict) =>
    ledger.script(label, beforeUpgrade(verdict));
  script('held key', () => MEMBERS['backs off']);
  script('killed key', () => new Promise(() => {}));
  script('failed key', () => MEMBERS.fails);
  script('snoozed', () => ({ snoozeMs: HOUR }));
  script('open batch', ({ note }) => MEMBERS[note]);

  for (const label of ['held key', 'killed key']) {
    for (const note of 'abc')
      ids[`${label} ${note}`] = await api.enqueue('keyed', { label, note });
  }
  ids['failed key'] = await api.enqueue('keyed', { label: 'failed key' });
  ids.snoozed = await api.enqueue('plain', { label: 'snoozed' });
  ids['ended batch'] = await api.batch('ended batch', ['a', 'b']);
  ids['open batch'] = await api.batch('open batch', Object.keys(MEMBERS));
  ids['after batch'] = await api.enqueue(
    'plain',
    { label: 'after batch' },
    { after: ids['open batch'], onFailure: 'run' },
  );
  await api.schedule('run-time');
  await api.schedule('run-time yearly', {
    cron: '0 0 1 7 *',
    timeZone: 'Europe/Oslo',
  });

  for (const label of ['killed key', 'snoozed', 'run-time'])
    await ledger.seen(1, label);
  await ledger.seen(3, 'open batch');
  await api.reaches('failed', ids['failed key']);
  await api.reaches('succeeded', ids['ended batch']);
  await api.reaches('queued', ids.snoozed);
  await until(async () => {
    assert.ok((await api.task(ids['held key a'])).error);
    const { succeeded, failed } = (await api.task(ids['open batch'])).progress;
    assert.deepEqual([succeeded, failed], [1, 1]);
    // Only the two runs that are to be killed are left.
    assert.equal((await api.queue('tasks')).running, 2);
  });
}

/** Needs no worker. */
export async function storeUnstartedWaiting(api, ids) {
  ids['unstarted batch'] = await api.batch('unstarted batch', ['a', 'b']);
  for (const label of ['debounced', 'debounced again']) {
    for (const note of 'abc')
      ids[label] = await api.enqueue('debounced', { label, note });
  }
  await api.post('/v1/queues/narrow/pause');
  ids.paused = await api.enqueue('narrow', { label: 'paused' });
}
