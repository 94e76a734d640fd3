import got from 'got';
import { Agent } from 'node:http';
import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';

const client = got.extend({
  prefixUrl: process.env.UPSTREAM_URL,
  agent: { http: new Agent({ keepAlive: true }) },
});

expose(clientCommands((id) => client.get(`todos/${id}`).json()));
