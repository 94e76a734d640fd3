import {
  HttpClientFactory,
  HttpClientModule,
} from '../../src/http-client/index.js';
import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';
import { core, start } from './start.js';

const baseUrl = String(process.env.UPSTREAM_URL);
const get = await start({
  imports: [...core, HttpClientModule.register('todos', { baseUrl })],
});
const http = get(HttpClientFactory).get('todos');

expose(
  clientCommands(async (id: number) =>
    (await http.fetch(`${baseUrl}/todos/${id}`)).json(),
  ),
);
