import { EventEmitter, once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

/** The network between the application and one server on loopback. */
export class Proxy {
  private readonly links = new Map<Socket, Socket>();
  private readonly orphans: Socket[] = [];
  private readonly traffic = new EventEmitter();
  private readonly listener = createServer((client) => this.link(client));
  private silent = false;

  constructor(private readonly server: { port: number }) {}

  async listen(): Promise<number> {
    await once(this.listener.listen(0, '127.0.0.1'), 'listening');
    return (this.listener.address() as AddressInfo).port;
  }

  /** Resolves just after a client has sent `text`, or after a second without it. */
  async carried(text: string): Promise<void> {
    const signal = AbortSignal.timeout(1000);
    await new Promise((resolve) => {
      const look = (data: Buffer) =>
        data.includes(text) && resolve(this.traffic.off('sent', look));
      this.traffic.on('sent', look);
      signal.onabort = () => resolve(this.traffic.off('sent', look));
    });
  }

  /** Holds back all bytes, on new connections too. */
  silence(): void {
    this.silent = true;
    for (const socket of [...this.links].flat()) socket.pause();
  }

  /** Delivers what was held back. */
  resume(): void {
    this.silent = false;
    for (const socket of [...this.links].flat()) socket.resume();
  }

  cut(): void {
    for (const socket of [...this.links].flat()) socket.destroy();
  }

  /** Ends the connections for the clients alone. The server is never told, as when a host is lost. */
  orphan(): void {
    for (const [client, server] of this.links) {
      this.links.delete(client);
      this.orphans.push(server);
      client.destroy();
    }
  }

  close(): void {
    this.listener.close();
    this.cut();
    for (const socket of this.orphans) socket.destroy();
  }

  private link(client: Socket): void {
    if (this.server.port === 0) return void client.destroy();
    const server = connect(this.server.port, '127.0.0.1');
    this.links.set(client, server);
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      from.setNoDelay().on('error', () => {});
      from.on('data', (data) => to.write(data));
      from.on('close', () => this.links.delete(client) && to.end().resume());
      if (this.silent) from.pause();
    }
    client.on('data', (data) => this.traffic.emit('sent', data));
  }
}
