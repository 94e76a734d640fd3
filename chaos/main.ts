import 'reflect-metadata';
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { Trial } from './trial.js';

const { values: options } = parseArgs({
  options: {
    seed: { type: 'string', default: String(randomInt(1e6)) },
    short: { type: 'boolean', default: false },
    tasks: { type: 'string' },
    backend: { type: 'string' },
    'lose-one': { type: 'boolean', default: false },
  },
});
const { seed, short } = options;
const tasks = Number(options.tasks ?? (short ? 1000 : 10_000));
if (!Number.isInteger(tasks) || tasks < 1000 || tasks > 500_000)
  throw new Error('--tasks must be a whole number from 1000 to 500000.');
const backends = (['postgres', 'redis'] as const).filter(
  (name) => name === (options.backend ?? name),
);
if (backends.length === 0)
  throw new Error('--backend must be postgres or redis.');

const limitMinutes =
  (15 + Math.floor(tasks / 5000)) * (short ? 1 : backends.length);
setTimeout(() => {
  console.error(`FAILED: not done after ${limitMinutes} minutes`);
  process.exit(1);
}, limitMinutes * 60_000);

console.log(`Seed ${seed}`);
const plan = { seed, short, tasks, loseOne: options['lose-one'] };
const results: Promise<boolean>[] = [];
for (const backend of backends) {
  // Two full-sized fleets overload a small machine, and the timeouts would be blamed on the restarts.
  if (!short) await Promise.all(results);
  results.push(new Trial(backend, plan).run());
}
const passed = (await Promise.all(results)).every(Boolean);
console.log(`${passed ? 'Passed' : 'FAILED'} with seed ${seed}`);
process.exit(passed ? 0 : 1);
