import { HttpModule, HttpService } from '@nestjs/axios';
import { Agent } from 'node:http';
import { firstValueFrom } from 'rxjs';
import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';
import { start } from './start.js';

const app = await start({
  imports: [
    HttpModule.register({
      baseURL: process.env.UPSTREAM_URL,
      httpAgent: new Agent({ keepAlive: true }),
    }),
  ],
});
const http = app.get(HttpService);

expose(
  clientCommands(
    async (id: number) => (await firstValueFrom(http.get(`/todos/${id}`))).data,
  ),
);
