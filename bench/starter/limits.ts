import {
  HttpClientFactory,
  HttpClientModule,
} from '../../src/http-client/index.js';
import { expose } from '../shared/expose.js';
import { CONCURRENCY, perSecond } from '../shared/load.js';
import { core, start } from './start.js';

const get = await start({
  imports: [
    ...core,
    HttpClientModule.register('todos', {
      baseUrl: String(process.env.UPSTREAM_URL),
      auth: {
        bearer: {
          getToken: async ({ partition }) => ({ token: `of-${partition}` }),
        },
      },
      resilience: { rateLimit: { max: 100, perMs: 1000, shared: true } },
    }),
  ],
});
const http = get(HttpClientFactory).get('todos');

expose({
  /** Calls as fast as the limit lets it. */
  async callFor(seconds: number): Promise<void> {
    const endsAt = performance.now() + seconds * 1000;
    await perSecond(CONCURRENCY, CONCURRENCY, async () => {
      while (performance.now() < endsAt) await http.get('/todos/1');
    });
  },

  callAcross: (partitions: number, calls: number) =>
    perSecond(calls, CONCURRENCY, (call: number) =>
      http.get('/todos/1', { partition: `tenant-${call % partitions}` }),
    ),
});
