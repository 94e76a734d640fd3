// Stands for another program, which prints its progress as `name=value` lines.
import { writeSync } from 'node:fs';
import { countPrimes } from './count-primes.js';

// `writeSync` throws once the parent has died, which ends this process too.
const print = (line: string): number => writeSync(1, `${line}\n`);

const below = Number(process.argv[2]);
if (below > 2 ** 32) {
  console.error('The limit is 2^32.');
  process.exit(2);
}
print(`count=${countPrimes(below, (done) => print(`progress=${done}`))}`);
