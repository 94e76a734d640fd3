import { setTimeout as delay } from 'node:timers/promises';
import { until } from './until.js';

export const KEYS = ['key 1', 'key 2', 'key 3'];
const ROUND_MS = 150;
const RUN_MS = 30;

/**
 * Keeps enqueuing tasks of every kind, through the given processes in turn. A task's `label` is its
 * kind or its key, and its `note` is the number of its round. The tasks have a queue of their own,
 * so that other tests can fill or pause the default one meanwhile.
 */
export class Traffic {
  /** Of every task but the debounced ones. */
  ids = [];
  #sent = [];
  #apis;
  #calls = 0;
  #round;
  #stopping = false;
  #loop;

  constructor(ledger, ...apis) {
    // A run has to take a moment, or an overlap could not be seen.
    for (const label of [...KEYS, 'edit'])
      ledger.script(label, () => delay(RUN_MS));
    this.#apis = apis;
    this.#loop = this.#run();
    this.#loop.catch(() => {}); // `stop` rejects with it
  }

  /** Resolves once no request to another process is under way. */
  async sendThrough(...apis) {
    this.#apis = apis;
    await this.#round;
  }

  stop() {
    this.#stopping = true;
    return this.#loop;
  }

  /** In the order in which they were enqueued. */
  notesOf(wanted) {
    return this.#sent.flatMap(({ label, note }) =>
      label === wanted ? note : [],
    );
  }

  async #run() {
    for (let round = 0; !this.#stopping; round++) {
      this.#round = this.#sendRound(round);
      await this.#round;
      await delay(ROUND_MS);
    }
  }

  /** A round has an odd number of calls, so that each kind goes through each of two processes. */
  async #sendRound(round) {
    const note = String(round);
    const enqueue = async (path, label, more) => {
      const options = { idempotencyKey: `${label} ${note}`, ...more };
      const id = await this.#post(path, { label, note }, options);
      this.ids.push(id);
      return id;
    };
    const after = await enqueue('side', 'plain');
    await enqueue('side', 'continuation', { after });
    await enqueue('side/transaction', 'committed');
    await enqueue('sideKeyed', KEYS[round % KEYS.length]);
    await this.#post('sideDebounced', { label: 'edit', note });
  }

  /** An enqueue can time out on a busy machine, so it is repeated. */
  async #post(path, payload, options) {
    const api = this.#apis[this.#calls++ % this.#apis.length];
    const id = await until(() => api.enqueue(path, payload, options));
    this.#sent.push(payload);
    return id;
  }
}
