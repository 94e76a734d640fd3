import { writeFile } from 'node:fs/promises';
import { Session } from 'node:inspector/promises';
import { setTimeout as delay } from 'node:timers/promises';

const MIB = 2 ** 20;
const session = new Session();

const builtIn = {
  async startProfile() {
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
  },

  async saveProfile(path) {
    const { profile } = await session.post('Profiler.stop');
    session.disconnect();
    await writeFile(path, JSON.stringify(profile));
  },

  rss: () => process.memoryUsage.rss() / MIB,

  /** What is still reachable. Finalizers run between collections, so it takes a few. */
  async heap() {
    for (let pass = 0; pass < 3; pass++) {
      await delay(50);
      globalThis.gc();
    }
    return process.memoryUsage().heapUsed / MIB;
  },
};

// Whatever ends the benchmark ends this process too.
process.on('disconnect', () => process.exit(1));

/** Tells the benchmark that this process is up, and lets it call these functions. */
export function expose(own = {}) {
  const commands = { ...builtIn, ...own };
  const answer = async ({ name, args }) => {
    try {
      process.send({ result: await commands[name](...args) });
    } catch (error) {
      process.send({ error: error?.stack ?? String(error) });
    }
  };
  process.on('message', (message) => void answer(message));
  process.send({ result: Object.keys(commands) });
}
