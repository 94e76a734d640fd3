import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { defer } from './cleanup.js';

/** The message types of PostgreSQL's protocol that run a statement: Query and Execute. */
const RUNS_STATEMENT = new Set(Buffer.from('QE'));

/** A proxy to PostgreSQL. Its `count` is the number of statements that were sent through its `url`. */
export async function countStatements(databaseUrl) {
  const url = new URL(databaseUrl);
  const { hostname, port } = url;
  const counter = { count: 0 };
  const proxy = createServer((client) => {
    const server = connect(Number(port), hostname);
    for (const [from, to] of [
      [client, server],
      [server, client],
    ])
      from
        .setNoDelay()
        .on('error', () => to.destroy())
        .pipe(to);
    onMessages(client, (type) => {
      if (RUNS_STATEMENT.has(type)) counter.count++;
    });
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  defer(() => void proxy.close());
  url.port = proxy.address().port;
  return Object.assign(counter, { url: url.href });
}

/** A message is a type byte, its length in four bytes, and a body. Only the first has no type byte. */
function onMessages(client, listener) {
  let unread = Buffer.alloc(0);
  let typeBytes = 0;
  client.on('data', (data) => {
    unread = Buffer.concat([unread, data]);
    while (unread.length >= typeBytes + 4) {
      const size = typeBytes + unread.readInt32BE(typeBytes);
      if (unread.length < size) return;
      if (typeBytes > 0) listener(unread[0]);
      unread = unread.subarray(size);
      typeBytes = 1;
    }
  });
}
