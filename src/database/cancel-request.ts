import { once } from 'node:events';
import { connect } from 'node:net';
import type pg from 'pg';
import { fieldOf } from '../common/index.js';

/** The number by which PostgreSQL's protocol knows a cancel request. */
const CANCEL_REQUEST = 80_877_102;
const CANCEL_TIMEOUT_MS = 500;

/** Whether the client has sent a statement and still waits for the answer. */
export function isBusy(client: pg.Client): boolean {
  return Boolean(fieldOf(client, '_activeQuery'));
}

/**
 * Asks the server to stop the client's running statement. The request needs a socket of its own,
 * which the server closes once it has passed the request on.
 */
export async function cancelStatement(client: pg.Client): Promise<void> {
  const { host, port } = client;
  const socket = host.startsWith('/')
    ? connect(`${host}/.s.PGSQL.${port}`)
    : connect(port, host);
  const request = Buffer.alloc(16);
  request.writeInt32BE(request.length, 0);
  request.writeInt32BE(CANCEL_REQUEST, 4);
  request.writeInt32BE(Number(fieldOf(client, 'processID')), 8);
  request.writeInt32BE(Number(fieldOf(client, 'secretKey')), 12);
  socket.setTimeout(CANCEL_TIMEOUT_MS, () => socket.destroy());
  socket.resume().write(request);
  await once(socket, 'close');
}
