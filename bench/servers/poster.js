// The load generator for a route that accepts tasks.
import { Pool } from 'undici';
import { expose } from '../shared/expose.js';
import { API_KEY, perSecond } from '../shared/load.js';

const headers = { 'content-type': 'application/json', 'x-api-key': API_KEY };

expose({
  async post(url, count, connections) {
    const pool = new Pool(url, { connections });
    const rate = await perSecond(count, connections, async (n) => {
      const { statusCode, body } = await pool.request({
        method: 'POST',
        path: '/marks',
        headers,
        body: JSON.stringify({ n }),
      });
      const text = await body.text();
      if (statusCode !== 202)
        throw new Error(`POST answered ${statusCode}: ${text}`);
    });
    await pool.close();
    return rate;
  },
});
