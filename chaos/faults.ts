import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from './client.js';
import type { Fleet } from './fleet.js';
import { cutOffWorker, freezeWorker, TAKES_LOCK } from './lost-workers.js';
import type { Operator } from './operator.js';
import type { Proxy } from './proxy.js';
import type { Random } from './random.js';
import type { Service } from './service.js';
import { switchOver } from './switchover.js';

/** Breaks something, and resolves once it is mended. */
export type Fault = [name: string, inflict: () => Promise<unknown>];

/** Restarts as a deploy makes them. */
export function gracefulFaults(fleet: Fleet, random: Random): Fault[] {
  const deploy = async (app: Service) => {
    const code = await app.stop('SIGTERM');
    if (code !== 0)
      throw new Error(
        `${app.name} exited with ${code} on SIGTERM:\n${app.output}`,
      );
    await app.start();
  };
  const some = () => [random.pick(fleet.workers), random.pick(fleet.apis)];
  return [
    [
      'SIGTERM to a worker and an API process',
      () => Promise.all(some().map(deploy)),
    ],
  ];
}

/** Everything else, in a seeded order. `short` leaves out the variations. */
export function harshFaults(
  fleet: Fleet,
  client: Client,
  operator: Operator,
  random: Random,
  short: boolean,
): Fault[] {
  const { workers, apis, postgres, redis, toPostgres, toRedis, upstream } =
    fleet;
  // Both are longer than an enqueue waits for an answer. The second outlasts a worker's lock too.
  const silenceMs = short ? 3500 : 10_000;
  const restart = async (service: Service, signal?: NodeJS.Signals) => {
    const downMs = random.below(1500);
    await service.stop(signal);
    await delay(downMs);
    await service.start();
  };
  const silence = async (proxy: Proxy, meanwhile?: () => Promise<unknown>) => {
    proxy.silence();
    await Promise.all([delay(silenceMs), meanwhile?.()]);
  };
  const failUpstream = async () => {
    for (upstream.failure of random.shuffle([
      'error',
      'reset',
      'silence',
    ] as const))
      await delay(600);
    upstream.failure = undefined;
  };
  const cut = async () => {
    for (let count = 0; count < 5; count++) {
      toPostgres.cut();
      toRedis.cut();
      await delay(random.below(400));
    }
  };
  // Which of the two PostgreSQL servers is the primary is known only when a fault strikes.
  const database = { name: 'PostgreSQL', service: () => postgres.primary };
  const [queue, toQueue] =
    fleet.backend === 'redis'
      ? [{ name: 'Redis', service: () => redis }, toRedis]
      : [database, toPostgres];
  const servers = [...new Set([database, queue])];

  const faults: Fault[] = [
    ['SIGKILL to a worker', () => restart(random.pick(workers))],
    [
      `a worker and ${queue.name} crash during a pause`,
      () =>
        operator.pauseDuring(async () => {
          await restart(queue.service());
          await restart(random.pick(workers));
          await delay(1000); // its chance to start a task
        }),
    ],
    ...servers.map((server): Fault => [
      `${server.name} crashes`,
      () => restart(server.service()),
    ]),
    ['a worker is frozen past its lock', () => freezeWorker(fleet, client)],
    [
      "a worker's links are silent past its lock",
      () => cutOffWorker(fleet, client),
    ],
    ['PostgreSQL switches over to its replica', () => switchOver(fleet)],
    ['connections are cut', cut],
    ['the upstream fails', failUpstream],
    [
      `${queue.name} is silent, then answers late`,
      () => silence(toQueue).then(() => toQueue.resume()),
    ],
  ];
  const variations: Fault[] = [
    [
      'SIGKILL to every worker',
      () => Promise.all(workers.map((worker) => restart(worker))),
    ],
    ['SIGKILL to an API process', () => restart(random.pick(apis))],
    ['PostgreSQL restarts', () => restart(postgres.primary, 'SIGINT')],
    [
      `SIGTERM to a worker while ${queue.name} is silent`,
      async () => {
        const worker = random.pick(workers);
        await silence(toQueue, () => worker.stop('SIGTERM'));
        toQueue.cut();
        toQueue.resume();
        await worker.start();
      },
    ],
    [
      'PostgreSQL is silent, and never learns that its clients left',
      async () => {
        await toPostgres.carried(TAKES_LOCK); // the worst moment: a lock is held
        await silence(toPostgres);
        toPostgres.orphan();
        toPostgres.resume();
      },
    ],
  ];
  if (fleet.backend === 'redis')
    variations.push(['Redis restarts', () => restart(redis, 'SIGTERM')]);
  return random.shuffle(short ? faults : [...faults, ...variations]);
}

/** Whichever process has taken up a bulk action loses its connections, and perhaps its life. */
export async function disturbBulkAction(fleet: Fleet): Promise<void> {
  fleet.toPostgres.cut();
  fleet.toRedis.cut();
  await Promise.all(
    [fleet.apis[0], fleet.workers[0]].map(async (app) => {
      await app.stop();
      await app.start();
    }),
  );
}
