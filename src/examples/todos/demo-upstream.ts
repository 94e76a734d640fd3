import { Logger } from '@nestjs/common';
import type { ApplicationLifetime } from 'nest-tasks-starter/scope';
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import type { Todo } from './todo.dto.js';

const VERBS = [
  'Review',
  'Rename',
  'Measure',
  'Document',
  'Simplify',
  'Test',
  'Retire',
  'Deploy',
];
const THINGS = [
  'the invoice export',
  'the search index',
  'the sign-up form',
  'the nightly report',
  'the price list',
];
const TODO_COUNT = 400;
const LATENCY_MS = 300;
const FAILS_EVERY = 4;

/**
 * Starts a stand-in for JSONPlaceholder on loopback and returns its URL. It is slow and now and then
 * answers 503, so that progress and retries can be seen offline.
 */
export async function startDemoUpstream(
  lifetime: ApplicationLifetime,
): Promise<string> {
  const todos = Array.from({ length: TODO_COUNT }, (_, index): Todo => ({
    id: index + 1,
    userId: 1 + Math.floor(index / 20),
    title: `${VERBS[index % VERBS.length]} ${THINGS[index % THINGS.length]}`,
    completed: index % 3 === 0,
  }));
  let requests = 0;

  const answer = async (
    request: IncomingMessage,
  ): Promise<[status: number, body: unknown]> => {
    await delay(LATENCY_MS);
    if (++requests % FAILS_EVERY === 0)
      return [503, { message: 'The demo fails now and then' }];
    const { pathname, searchParams } = new URL(
      request.url ?? '',
      'http://localhost',
    );
    if (pathname === '/todos') {
      const limit = Number(searchParams.get('_limit') ?? 10);
      const start = (Number(searchParams.get('_page') ?? 1) - 1) * limit;
      return [200, todos.slice(start, start + limit)];
    }
    const todo = todos.find(({ id }) => pathname === `/todos/${id}`);
    if (todo && request.method === 'PATCH')
      todo.completed = Object(await json(request)).completed === true;
    return todo ? [200, todo] : [404, {}];
  };

  const headers = {
    'Content-Type': 'application/json',
    'X-Total-Count': TODO_COUNT,
  };
  const server = createServer((request, response) => {
    answer(request).then(
      ([status, body]) =>
        response.writeHead(status, headers).end(JSON.stringify(body)),
      () => response.writeHead(400).end(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  lifetime.onShutdown('close', () => server.close().closeAllConnections());

  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  new Logger('Todos').warn(
    `TODOS_API_URL is not set, so a demo upstream serves made-up todos at ${url}`,
  );
  return url;
}
