import { Pool } from 'undici';
import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';

const pool = new Pool(process.env.UPSTREAM_URL);

expose(
  clientCommands(async (id) => {
    const { body } = await pool.request({
      method: 'GET',
      path: `/todos/${id}`,
    });
    return body.json();
  }),
);
