import { once } from 'node:events';
import {
  createServer,
  type IncomingMessage,
  type RequestListener,
  type ServerResponse,
} from 'node:http';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import type { Todo } from '../../src/examples/todos/todo.dto.js';

const jsonServer = createRequire(import.meta.url)('json-server');

export const makeTodos = (count: number): Todo[] =>
  Array.from({ length: count }, (_, index) => ({
    id: index + 1,
    userId: 1 + (index % 50),
    title: `${index} ${["it's <b>bold</b>", '"; drop table todos; --', 'naïve 日本語 🙂', ''][index % 4]}`,
    completed: index % 3 === 0,
  }));

export async function listen(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => server.close().closeAllConnections(),
  };
}

/** The real json-server. `before` sees each request first, and may delay it or answer it. */
export async function startJsonServer(
  todos: Todo[],
  before: (
    request: IncomingMessage,
    response: ServerResponse,
  ) => unknown = () => {},
) {
  const router = jsonServer.router({ todos });
  const app = jsonServer.create().use(router);
  const server = await listen((request, response) => {
    void Promise.resolve(before(request, response)).then(
      () => response.writableEnded || app(request, response),
    );
  });
  return {
    ...server,
    todo: (id: number): Todo => router.db.get('todos').find({ id }).value(),
  };
}
