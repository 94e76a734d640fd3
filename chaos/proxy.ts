import { EventEmitter, once } from 'node:events';
import {
  connect,
  createServer,
  type AddressInfo,
  type Server,
  type Socket,
} from 'node:net';

interface Connection {
  client: Socket;
  server: Socket;
}

/**
 * The network between some processes and one server on loopback. Each process has a port of its
 * own, so that the link of one can fail while the others work.
 */
export class Proxy {
  private readonly listeners = new Map<string, Server>();
  private readonly connections = new Set<Connection>();
  private readonly orphans: Socket[] = [];
  private readonly traffic = new EventEmitter();
  /** For each process whose link is silent, the writes and closes that wait to be passed on. */
  private readonly heldBack = new Map<string, (() => void)[]>();

  /** `target` gives the port to which a new connection leads, or 0 while the server is down. */
  constructor(private readonly target: () => number) {}

  /** Resolves with the port at which the process named `owner` reaches the server. */
  async listen(owner: string): Promise<number> {
    const listener = createServer((client) => this.link(owner, client));
    this.listeners.set(owner, listener);
    await once(listener.listen(0, '127.0.0.1'), 'listening');
    return (listener.address() as AddressInfo).port;
  }

  /** Resolves just after a process, or only `owner`, has sent `text`, or after a second without it. */
  async carried(text: string, owner?: string): Promise<void> {
    const signal = AbortSignal.timeout(1000);
    await new Promise((resolve) => {
      const inspect = (data: Buffer, sender: string) => {
        if (sender === (owner ?? sender) && data.includes(text))
          resolve(this.traffic.off('sent', inspect));
      };
      this.traffic.on('sent', inspect);
      signal.onabort = () => resolve(this.traffic.off('sent', inspect));
    });
  }

  /** Lets nothing pass and nothing close, on new connections too: for every process, or only for `owner`. */
  silence(owner?: string): void {
    for (const name of owner ? [owner] : this.listeners.keys())
      if (!this.heldBack.has(name)) this.heldBack.set(name, []);
  }

  /** Delivers what was held back, even if its sender has given up and closed since. */
  resume(): void {
    const steps = [...this.heldBack.values()].flat();
    this.heldBack.clear();
    for (const step of steps) step();
  }

  cut(): void {
    for (const { client, server } of this.connections) {
      client.destroy();
      server.destroy();
    }
  }

  /** Ends the connections for the clients alone. The server is never told, as when a host is lost. */
  orphan(): void {
    for (const connection of this.connections) {
      this.connections.delete(connection);
      this.orphans.push(connection.server);
      connection.client.destroy();
    }
  }

  close(): void {
    for (const listener of this.listeners.values()) listener.close();
    this.cut();
    for (const socket of this.orphans) socket.destroy();
  }

  private link(owner: string, client: Socket): void {
    const port = this.target();
    if (port === 0) return void client.destroy();
    const server = connect(port, '127.0.0.1');
    const connection = { client, server };
    this.connections.add(connection);
    const pass = (step: () => void) => {
      if (!this.heldBack.get(owner)?.push(step)) step();
    };
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      from.setNoDelay().on('error', () => {});
      from.on('data', (data) =>
        pass(() => this.connections.has(connection) && to.write(data)),
      );
      from.on('close', () =>
        pass(() => this.connections.delete(connection) && to.end()),
      );
    }
    client.on('data', (data) => this.traffic.emit('sent', data, owner));
  }
}
