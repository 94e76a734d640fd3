import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';

/** Stands between the application and a server on loopback, so that a test can take the server away. */
export async function startProxy(serverUrl: string) {
  let target = new URL(serverUrl);
  const sockets = new Set<Socket>();
  let silent = false;
  let lagMs = 0;
  const server = createServer((near) => {
    const far = connect(Number(target.port), target.hostname);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      let sent: Promise<unknown> | undefined;
      from.on('data', (data) => {
        if (silent) return;
        if (!sent && (from === far || lagMs === 0)) return void to.write(data);
        sent = Promise.all([sent, delay(lagMs)]).then(() => to.write(data));
      });
      from.on('error', () => {});
      from.on('close', () => {
        sockets.delete(from);
        to.end();
      });
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const cutAll = () => sockets.forEach((socket) => socket.destroy());
  return {
    url: Object.assign(new URL(serverUrl), { port }).href,
    /** Cuts every connection and refuses new ones. */
    close() {
      server.close();
      cutAll();
    },
    /** Sends new connections elsewhere, as a name does that has moved. */
    steerTo(url: string) {
      target = new URL(url);
    },
    /** Delays each request by this long. */
    slowDown(ms: number) {
      lagMs = ms;
    },
    /** Keeps the connections but drops all that is sent on them. */
    silence() {
      silent = true;
    },
    async restore() {
      cutAll();
      silent = false;
      if (!server.listening)
        await once(server.listen(port, '127.0.0.1'), 'listening');
    },
  };
}
