import type { MessagePort } from 'node:worker_threads';
import { countPrimes } from './count-primes.js';

export interface Work {
  below: number;
  progress: MessagePort;
}

export default ({ below, progress }: Work): number =>
  countPrimes(below, (done) => progress.postMessage(done));
