// The JSONPlaceholder dialect at the least cost: todos are made up as they are asked for.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expose } from '../shared/expose.js';

let total = 0;
let served = 0;
/** When each request arrived, once the benchmark has asked for that. */
let arrivals;

const todo = (id) => ({
  id,
  userId: 1 + (id % 10),
  title: `Todo number ${id}`,
  completed: id % 2 === 0,
});

function page(query) {
  const limit = Number(query.get('_limit'));
  const skip = (Number(query.get('_page')) - 1) * limit;
  return Array.from({ length: Math.min(limit, total - skip) }, (_, index) =>
    todo(skip + index + 1),
  );
}

const server = createServer(
  { keepAliveTimeout: 60_000 },
  ({ url }, response) => {
    served++;
    arrivals?.push(performance.now());
    const [path, query] = url.split('?');
    const body = JSON.stringify(
      query
        ? page(new URLSearchParams(query))
        : todo(Number(path.slice('/todos/'.length))),
    );
    response.writeHead(200, {
      'content-type': 'application/json',
      'content-length': body.length,
      'x-total-count': total,
    });
    response.end(body);
  },
);
await once(server.listen(0, '127.0.0.1'), 'listening');

expose({
  url: () => `http://127.0.0.1:${server.address().port}`,
  served: () => served,
  arrivals: () => arrivals,
  noteArrivals() {
    arrivals = [];
  },
  reset(todos = 0) {
    total = todos;
    served = 0;
  },
});
