import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { dirname, join } from 'node:path';
import { findBinaries, runProgram, SERVER_USER } from './binaries.js';

/**
 * The path of the data folder for PostgreSQL's programs, which run with that folder as their working
 * directory. The server's user may lack access to the folders above it. On Linux, `/proc/self/cwd`
 * reaches the folder without passing through them.
 */
const HERE =
  SERVER_USER && process.platform === 'linux' ? '/proc/self/cwd' : '.';

/** One PostgreSQL data folder, and the commands that act on it. Any number of processes may race. */
export class Cluster {
  constructor(readonly directory: string) {}

  /** Creates the folder unless it exists. It appears whole or not at all. */
  async create(): Promise<void> {
    if (existsSync(this.directory)) return;
    await fs.mkdir(dirname(this.directory), { recursive: true });
    const draft = await fs.mkdtemp(`${this.directory}-draft-`);
    try {
      const password = join(draft, 'password');
      const data = join(draft, 'data');
      await fs.writeFile(password, randomBytes(24).toString('hex'), {
        mode: 0o600,
      });
      await fs.mkdir(data, { mode: 0o700 });
      await handOver(draft, password, data);
      const options =
        '-U postgres -A scram-sha-256 -E UTF8 --no-locale --pwfile=../password';
      await this.run('initdb', ['-D', HERE, ...options.split(' ')], data);
      await fs.rename(password, join(data, 'password'));
      await fs.rename(data, this.directory);
    } catch (error) {
      if (!existsSync(this.directory)) throw error;
    } finally {
      await fs.rm(draft, { recursive: true, force: true });
    }
  }

  /** The URL of the server that wrote `postmaster.pid`. That server may have died since. */
  async url(): Promise<string | undefined> {
    const port = (await this.read('postmaster.pid')).split('\n')[3];
    if (!port) return undefined;
    const password = await fs.readFile(
      join(this.directory, 'password'),
      'utf8',
    );
    return `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;
  }

  /**
   * Starts a server on its last port, or else a free one, and fails if one is running. It is no child
   * of this process, so Ctrl+C and `nest start --watch` cannot end it while the application drains.
   */
  async start(): Promise<void> {
    const { uid } = await fs.stat(this.directory);
    if (SERVER_USER && uid !== SERVER_USER.uid) {
      // The folder has another owner, as when root has copied or restored it. PostgreSQL starts only on
      // a folder that its own user owns.
      const names = await fs.readdir(this.directory, { recursive: true });
      await handOver(
        ...[...names, ''].map((name) => join(this.directory, name)),
      );
    }
    // PostgreSQL keeps the arguments of its last start.
    const last = /"-p" "(\d+)"/.exec(await this.read('postmaster.opts'))?.[1];
    try {
      await this.startOn(last ? Number(last) : await freePort());
    } catch (error) {
      if (!(await this.lastFault())?.includes('TCP/IP sockets')) throw error;
      await this.startOn(await freePort());
    }
  }

  private async startOn(port: number): Promise<void> {
    const options = `-p ${port} -h 127.0.0.1 -N 300 -c unix_socket_directories=`;
    await this.run('pg_ctl', [
      'start',
      '-D',
      HERE,
      '-l',
      'server.log',
      '-o',
      options,
    ]);
  }

  async stop(): Promise<void> {
    await this.run('pg_ctl', ['stop', '-D', HERE, '-m', 'fast']);
  }

  /** The last fatal error in the server's log, which says why it did not start. */
  async lastFault(): Promise<string | undefined> {
    return (await this.read('server.log')).match(/(FATAL|PANIC):.*/g)?.at(-1);
  }

  private read(name: string): Promise<string> {
    return fs.readFile(join(this.directory, name), 'utf8').catch(() => '');
  }

  private async run(
    program: string,
    args: string[],
    cwd = this.directory,
  ): Promise<void> {
    await runProgram(join(await findBinaries(), program), args, cwd);
  }
}

async function handOver(...paths: string[]): Promise<void> {
  if (!SERVER_USER) return;
  for (const path of paths)
    await fs.lchown(path, SERVER_USER.uid, SERVER_USER.gid);
}

/** A loopback port that nothing listens on at this moment. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
