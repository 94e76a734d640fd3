import { setTimeout as delay } from 'node:timers/promises';
import { now } from './clock.js';
import type { Fleet } from './fleet.js';
import type { Switchover } from './ledger.js';
import type { Service } from './service.js';
import { untilNone } from './until.js';

/** How long the address still leads to the old primary, once that answers again. */
const READ_ONLY_MS = 3000;

/**
 * Switches over to the replica. The old primary comes back read-only, and the application connects
 * to it again. When the address then moves, those connections stay open, as after a change in DNS.
 */
export async function switchOver(fleet: Fleet): Promise<void> {
  const { postgres, ledger, apps, workers } = fleet;
  await postgres.switchRoles();
  await delay(READ_ONLY_MS);
  const wasReady = await Promise.all(apps.map(isReady));

  postgres.addressed = postgres.primary;
  const switchover: Switchover = {
    readyWhileReadOnly: apps.flatMap(({ name }, n) =>
      wasReady[n] ? name : [],
    ),
    movedAt: now(),
    readyAt: new Map(apps.map(({ name }) => [name, Infinity])),
    wroteAt: new Map(workers.map(({ name }) => [name, Infinity])),
  };
  ledger.switchovers.push(switchover);

  const { movedAt, readyAt, wroteAt } = switchover;
  const noteReadiness = async (app: Service) => {
    if (await untilNone(async () => ((await isReady(app)) ? 0 : 1)))
      readyAt.set(app.name, now());
  };
  const noteWrite = ({ name }: Service) =>
    untilNone(() => {
      const write = ledger
        .readSightings()
        .find(
          ({ at, by, event }) =>
            at > movedAt && by === name && event === 'accepted',
        );
      if (write) wroteAt.set(name, write.at);
      return write ? 0 : 1;
    });
  await Promise.all([...apps.map(noteReadiness), ...workers.map(noteWrite)]);
}

async function isReady({ port }: Service): Promise<boolean> {
  try {
    const reply = await fetch(`http://127.0.0.1:${port}/health/ready`, {
      signal: AbortSignal.timeout(5000),
    });
    await reply.text();
    return reply.ok;
  } catch {
    return false;
  }
}
