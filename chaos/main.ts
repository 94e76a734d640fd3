import 'reflect-metadata';
import { randomInt } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { messageOf } from '../src/common/index.js';
import { check, LOST, tally, type Verdict } from './check.js';
import { Client } from './client.js';
import { gracefulFaults, harshFaults, type Fault } from './faults.js';
import { Fleet, type Backend } from './fleet.js';
import { Random } from './random.js';

const { values: options } = parseArgs({
  options: {
    seed: { type: 'string', default: String(randomInt(1e6)) },
    short: { type: 'boolean', default: false },
    backend: { type: 'string' },
    'lose-one': { type: 'boolean', default: false },
  },
});
const { seed, short } = options;
const plan = short
  ? { deploys: 1, gracefulTasks: 200, harshTasks: 800, limitMinutes: 5 }
  : { deploys: 5, gracefulTasks: 2000, harshTasks: 8000, limitMinutes: 15 };

/** Resolves with whether every promise held. */
async function run(backend: Backend): Promise<boolean> {
  const say = (text: string) =>
    console.log(
      `${process.uptime().toFixed(0).padStart(4)} s  ${backend.padEnd(8)}  ${text}`,
    );
  const random = new Random(`${seed}/${backend}`);
  const fleet = new Fleet(backend);
  const client = new Client(fleet, seed);
  process.on('exit', () => fleet.destroy());

  async function endure(faults: Fault[], tasks: number): Promise<void> {
    for (const [name, inflict] of faults) {
      say(name);
      // The fault waits a moment, so that it finds work in flight.
      await client.load(
        name,
        Math.ceil(tasks / faults.length),
        delay(500).then(inflict),
      );
    }
  }

  async function judge(graceful = false): Promise<Verdict> {
    await client.settle();
    return check(fleet, graceful);
  }

  function report(title: string, { counts, violations }: Verdict): boolean {
    say(`${title}: ${violations.length > 0 ? 'FAILED' : 'passed'}`);
    for (const [name, causes] of Object.entries(counts)) {
      const parts = [...tally(causes)].map(([cause, n]) => `${n} ${cause}`);
      if (causes.length > 0)
        say(`  ${name}: ${causes.length} (${parts.join('; ')})`);
    }
    for (const [rule, found] of violations)
      say(
        `  VIOLATION ${rule}: ${found.length}, such as ${found.slice(0, 3).join(', ')}`,
      );
    return violations.length === 0;
  }

  try {
    await fleet.start();
    const deploys = Array.from({ length: plan.deploys }, () =>
      gracefulFaults(fleet, random),
    );
    await endure(deploys.flat(), plan.gracefulTasks);
    if (!report('Graceful restarts', await judge(true))) return false;

    await endure(harshFaults(fleet, random, short), plan.harshTasks);
    if (options['lose-one']) await client.loseOne();
    if (!report('All faults', await judge())) return false;

    // A check that cannot fail proves nothing.
    await client.loseOne();
    const noticed = (await judge()).violations.some(([rule]) => rule === LOST);
    say(
      `A task removed on purpose ${noticed ? 'fails the check, as it must' : 'WENT UNNOTICED'}`,
    );
    return noticed;
  } catch (error) {
    say(`FAILED: ${messageOf(error)}`);
    return false;
  } finally {
    await Promise.all(fleet.services.map((service) => service.stop()));
  }
}

const backends = (['postgres', 'redis'] as const).filter(
  (name) => name === (options.backend ?? name),
);
if (backends.length === 0)
  throw new Error('--backend must be postgres or redis.');
setTimeout(() => {
  console.error(`FAILED: not done after ${plan.limitMinutes} minutes`);
  process.exit(1);
}, plan.limitMinutes * 60_000);

console.log(`Seed ${seed}`);
const passed = (await Promise.all(backends.map(run))).every(Boolean);
console.log(`${passed ? 'Passed' : 'FAILED'} with seed ${seed}`);
process.exit(passed ? 0 : 1);
