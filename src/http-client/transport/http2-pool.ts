import { connect as openSession } from 'node:http2';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { Dispatcher, errors, type buildConnector } from 'undici';
import { InFlight, withDeadline } from '../../common/index.js';
import { Http2Stream, type Peer } from './http2-stream.js';
import type { Link } from './link.js';

/** How often one request may be turned away unprocessed before that counts as a failure. */
const MAX_REFUSALS = 5;
const WINDOW_BYTES = 1024 * 1024;

interface Connection extends Peer {
  streams: number;
  used?: boolean;
  idleTimer?: NodeJS.Timeout;
}

/**
 * The HTTP/2 connections to one origin, as an undici dispatcher built on `node:http2`. undici's own
 * HTTP/2 is not used, because it treats a stream reset as the end of a reply, and fails calls that
 * a GOAWAY allows to finish.
 */
export class Http2Pool extends Dispatcher {
  /**
   * The connections that take new requests. A connection that is removed from this set closes when
   * its streams have ended.
   */
  private readonly usable = new Set<Connection>();
  private readonly requests = new InFlight();
  private connecting?: Promise<void>;
  /** Set once the server has chosen HTTP/1.1. */
  private http1?: Dispatcher;

  constructor(
    private readonly origin: URL,
    private readonly connector: buildConnector.connector,
    private readonly link: Link,
    private readonly createHttp1: () => Dispatcher,
  ) {
    super();
  }

  override dispatch(
    options: Dispatcher.DispatchOptions,
    handler: Dispatcher.DispatchHandler,
  ): boolean {
    this.requests.enter();
    void this.send(options, handler)
      .catch((error: Error) => handler.onError?.(error))
      .finally(() => this.requests.leave());
    return true;
  }

  override async close(): Promise<void> {
    await this.requests.idle();
    for (const connection of this.usable) this.retire(connection);
    await this.http1?.close();
  }

  override async destroy(): Promise<void> {
    for (const { session } of this.usable) session.destroy();
    void this.close().catch(() => {}); // for a connection that is still being made
    await this.http1?.destroy();
  }

  private async send(
    options: Dispatcher.DispatchOptions,
    handler: Dispatcher.DispatchHandler,
  ): Promise<void> {
    for (let refusals = 0; refusals < MAX_REFUSALS;) {
      let connection = this.choose();
      while (!connection && !this.http1) {
        await (this.connecting ??= this.open().finally(
          () => (this.connecting = undefined),
        ));
        connection = this.choose();
      }
      if (!connection) return void this.http1?.dispatch(options, handler);

      clearTimeout(connection.idleTimer);
      const isFirst = !connection.used;
      connection.used = true;
      connection.streams++;
      try {
        const stream = new Http2Stream(
          options,
          handler,
          this.link.maxHeaderBytes,
        );
        const outcome = await stream.send(connection);
        // The connection may be dead, and would then swallow every later request too.
        if (outcome === 'unanswered') this.usable.delete(connection);
        if (outcome !== 'refused') return;
        // Some servers close each connection after a fixed number of requests. Such a server is
        // making progress, so a refusal by a closing connection counts only if it was that
        // connection's first request.
        if (isFirst || !connection.session.closed) refusals++;
      } finally {
        connection.streams--;
        this.rest(connection);
      }
    }
    throw new Error(`The server refused the request ${MAX_REFUSALS} times`);
  }

  /** A connection with room for a stream, or else, when no more may be opened, the least busy. */
  private choose(): Connection | undefined {
    let least: Connection | undefined;
    for (const connection of this.usable) {
      const { session, streams } = connection;
      if (session.closed || session.destroyed) this.usable.delete(connection);
      else if (streams < (session.remoteSettings.maxConcurrentStreams ?? 100))
        return connection;
      else if (!least || streams < least.streams) least = connection;
    }
    return this.usable.size < this.link.max ? undefined : least;
  }

  private rest(connection: Connection): void {
    if (connection.streams > 0) return;
    if (!this.usable.has(connection)) return this.retire(connection);
    connection.idleTimer = setTimeout(
      () => this.retire(connection),
      this.link.idleTimeoutMs,
    ).unref();
  }

  /**
   * Destroys a connection that has no streams. `session.close` would wait for the server, which may
   * be gone.
   */
  private retire(connection: Connection): void {
    this.usable.delete(connection);
    clearTimeout(connection.idleTimer);
    connection.session.destroy();
  }

  private async open(): Promise<void> {
    const { connectTimeoutMs } = this.link;
    const connecting = this.connectSocket();
    await withDeadline(
      connecting.then((socket) => this.adopt(socket)),
      connectTimeoutMs,
      () => {
        connecting.then((socket) => socket.destroy()).catch(() => {});
        throw new errors.ConnectTimeoutError(
          `Connect Timeout Error (timeout: ${connectTimeoutMs}ms)`,
        );
      },
    );
  }

  private connectSocket(): Promise<Socket> {
    const { host, protocol, port } = this.origin;
    const hostname = this.origin.hostname.replace(/^\[|\]$/g, '');
    return new Promise((resolve, reject) =>
      this.connector({ host, hostname, protocol, port }, (error, socket) =>
        error ? reject(error) : resolve(socket),
      ),
    );
  }

  /** Waits for the server's settings, which say how many streams it takes. */
  private async adopt(socket: Socket): Promise<void> {
    if ((socket as TLSSocket).alpnProtocol !== 'h2') {
      socket.destroy();
      this.http1 ??= this.createHttp1();
      return;
    }
    // For headers over its limit, Node resets the stream without giving a reason. Set its limits
    // above ours, so that our check comes first and gives a clear error.
    const headerBytes = 8 * this.link.maxHeaderBytes;
    const session = openSession(this.origin, {
      createConnection: () => socket,
      settings: {
        enablePush: false,
        initialWindowSize: WINDOW_BYTES,
        maxHeaderListSize: Math.min(headerBytes, 2 ** 24 - 1),
      },
      maxHeaderListPairs: Math.ceil(headerBytes / 32),
      // In megabytes. Bodies that wait to be sent count too, so the default of 10 fails uploads.
      maxSessionMemory: 4096,
    });
    // The listener stays: the session's later errors reach its streams by themselves.
    await new Promise((resolve, reject) =>
      session
        .on('error', reject)
        .once('close', () => reject(new Error('other side closed')))
        .once('remoteSettings', resolve),
    );
    if (session.closed) throw new Error('other side closed');
    session.setLocalWindowSize(16 * WINDOW_BYTES);
    const connection = { session, streams: 0, lastStreamId: Infinity };
    session.on('goaway', (_code, id: number) => (connection.lastStreamId = id));
    this.usable.add(connection);
    this.rest(connection);
  }
}
