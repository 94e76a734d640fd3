import { isIP } from 'node:net';
import { errors, Pool, type Dispatcher } from 'undici';
import type { HttpHeaders } from '../message.types.js';

/** The proxy has answered `CONNECT` with a status that is no success. */
export class TunnelRefusedError extends Error {
  constructor(readonly status: number) {
    super(`the proxy answered ${status} to CONNECT`);
  }
}

type Tunnel = Dispatcher.ConnectData;

/**
 * The pool through which undici's `ProxyAgent` opens CONNECT tunnels. undici's default pool would
 * wait five minutes for a silent proxy.
 */
export class Tunnels extends Pool {
  constructor(
    private readonly proxy: URL,
    options: Pool.Options,
    private readonly timeoutMs: number,
  ) {
    super(proxy.origin, options);
  }

  override async connect(options: Dispatcher.ConnectOptions): Promise<Tunnel> {
    const signal = AbortSignal.timeout(this.timeoutMs);
    const request = {
      ...options,
      signal,
      // The target of a CONNECT always has its port, and Host must repeat it (RFC 9112, 3.2).
      headers: { ...(options.headers as HttpHeaders), host: options.path },
      // TLS does not allow an IP address as the server name.
      servername: isIP(this.proxy.hostname.replace(/[[\]]/g, ''))
        ? ''
        : this.proxy.hostname,
    };
    const tunnel = await super.connect(request).catch((error: unknown) => {
      throw signal.aborted
        ? new errors.ConnectTimeoutError(
            `the proxy did not answer CONNECT in ${this.timeoutMs} ms`,
          )
        : error;
    });
    const { statusCode, socket } = tunnel;
    // Any 2xx opens the tunnel (RFC 9110, 9.3.6), but `ProxyAgent` takes only 200.
    if (statusCode >= 200 && statusCode < 300)
      return { ...tunnel, statusCode: 200 };
    socket.on('error', () => {}).destroy();
    throw new TunnelRefusedError(statusCode);
  }
}
