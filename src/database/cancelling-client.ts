import { once } from 'node:events';
import { connect } from 'node:net';
import pg from 'pg';

const CANCEL_REQUEST = 80_877_102;
const CANCEL_TIMEOUT_MS = 500;

/**
 * Tells the server to stop the statement under way before it drops its connection. The server would
 * not notice by itself, and the statement would keep its locks and its place among the connections.
 */
export class CancellingClient extends pg.Client {
  override end(): Promise<void>;
  override end(callback: (error: Error) => void): void;
  override end(callback?: (error: Error) => void): Promise<void> | void {
    const end = (): Promise<void> | void =>
      callback ? super.end(callback) : super.end();
    const { _activeQuery: statement, processID, secretKey } = Object(this);
    if (!statement) return end();
    return this.cancelStatement([
      16,
      CANCEL_REQUEST,
      processID,
      secretKey,
    ]).then(end, end);
  }

  /** On a connection of its own, which the server closes once it has passed the request on. */
  private async cancelStatement(words: number[]): Promise<void> {
    const { host, port } = this;
    const socket = host.startsWith('/')
      ? connect(`${host}/.s.PGSQL.${port}`)
      : connect(port, host);
    const request = Buffer.alloc(words.length * 4);
    words.forEach((word, index) => request.writeInt32BE(word, index * 4));
    socket.setTimeout(CANCEL_TIMEOUT_MS, () => socket.destroy());
    socket.resume().write(request);
    await once(socket, 'close');
  }
}
