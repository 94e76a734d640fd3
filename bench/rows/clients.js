import assert from 'node:assert/strict';
import { execFileSync, execSync } from 'node:child_process';
import { join } from 'node:path';
import { cleaningUp } from '../harness/cleanup.js';
import { interleave } from '../harness/lab.js';
import { installIn, ROOT } from '../harness/workspace.js';

async function startUpstream(lab) {
  const upstream = await lab.process('servers/upstream');
  return { upstream, env: { UPSTREAM_URL: await upstream.url() } };
}

const viaFetch = {
  name: 'http-fetch',
  figures: [
    {
      key: 'rate',
      title: '`http.fetch`, small JSON GET, 32 at a time',
      unit: 'calls/s',
      atLeast: 1,
    },
  ],
  async start(lab) {
    const count = lab.count(8000);
    const { upstream, env } = await startUpstream(lab);
    const contenders = {
      'http.fetch': await lab.app('starter/fetch', env),
      fetch: await lab.process('peers/fetch', env),
    };
    return interleave(contenders, async (app) => {
      await upstream.reset();
      const rate = await lab.profiled(app, () => app.get(count));
      assert.equal(await upstream.served(), count);
      return { rate };
    });
  },
};

const title = 'Shared limit of 100 a second, two processes';
const sharedLimit = {
  name: 'http-shared-limit',
  rounds: 1,
  figures: [
    {
      key: 'most',
      title: `${title}, the most in any 1,000 ms`,
      unit: 'calls',
      within: 100,
    },
    {
      key: 'fewest',
      title: `${title}, the fewest in a whole second`,
      unit: 'calls',
      notBelow: 90,
    },
  ],
  note: 'The shared limit is counted by the upstream, as requests arrive, over 30 seconds.',
  async start(lab) {
    const seconds = lab.count(30);
    const { upstream, env } = await startUpstream(lab);
    const store = await lab.store();
    const apps = [
      await lab.app('starter/limits', env, store),
      await lab.app('starter/limits', env, store),
    ];
    return async () => {
      await upstream.noteArrivals();
      await Promise.all(apps.map((app) => app.callFor(seconds + 1)));
      const arrivals = await upstream.arrivals();
      const countFrom = (start) =>
        arrivals.filter((at) => at >= start && at < start + 1000).length;
      const perSecond = Array.from({ length: seconds }, (_, second) =>
        countFrom(arrivals[0] + 1000 * second),
      );
      return {
        starter: {
          most: Math.max(...arrivals.map(countFrom)),
          fewest: Math.min(...perSecond),
        },
      };
    };
  },
};

const partitions = {
  name: 'http-partitions',
  rounds: 1,
  figures: [
    {
      key: 'heap',
      title: 'Heap after 10,000 calls, by the number of partitions',
      unit: 'MiB',
      atMost: 1.1,
    },
  ],
  note: 'Each partition has a token, a breaker and a shared limit.',
  async start(lab) {
    const { env } = await startUpstream(lab);
    const turn = (size) =>
      cleaningUp(async () => {
        const app = await lab.app('starter/limits', env);
        await app.callAcross(lab.count(size), lab.count(10_000));
        return { heap: await app.heap() };
      });
    return interleave({ '10,000': 10_000, '1,000': 1000 }, turn, {
      warmUp: false,
    });
  },
};

const typeChecking = {
  name: 'http-types',
  figures: [
    {
      key: 'seconds',
      title: "Type-checking ten calls against Stripe's contract",
      unit: 's',
      atMost: 1.3,
    },
  ],
  note: 'Type-checking is the whole run of tsc on one file of interop/, loading included.',
  start() {
    const cwd = join(ROOT, 'interop');
    installIn(cwd);
    execSync(
      'npm run -s build && npm run -s generate:stripe --prefix interop',
      { cwd: ROOT, stdio: ['ignore', 2, 2] },
    );
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
    const flags =
      '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node';
    const turn = (file) => {
      const startedAt = performance.now();
      execFileSync(process.execPath, [tsc, ...flags.split(' '), file], {
        cwd,
        stdio: ['ignore', 2, 2],
      });
      return { seconds: (performance.now() - startedAt) / 1000 };
    };
    return interleave(
      { starter: 'stripe.client.ts', 'openapi-fetch': 'stripe.peer.ts' },
      turn,
      { warmUp: false },
    );
  },
};

export const clientRows = [viaFetch, sharedLimit, partitions, typeChecking];
