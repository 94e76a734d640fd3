import { spawn, spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  findBinaries,
  SERVER_USER,
} from '../../src/database/embedded/binaries.js';
import { freePort } from '../../src/database/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { execute } from './sql.js';

/** A PostgreSQL server of the test's own, on loopback. */
export class OwnServer {
  private child?: ChildProcess;

  private constructor(
    private readonly bin: string,
    readonly home: string,
    private readonly port: number,
  ) {}

  /** A new server that has not been started, or a copy of one that is stopped. */
  static async create(copyOf?: OwnServer) {
    const home = await mkdtemp(join(tmpdir(), 'postgres-'));
    if (SERVER_USER) await chown(home, SERVER_USER.uid, SERVER_USER.gid);
    const server = new OwnServer(await findBinaries(), home, await freePort());
    if (copyOf) server.run('cp', '-a', join(copyOf.home, 'data'), 'data');
    else
      server.run(
        join(server.bin, 'initdb'),
        ...'-D data -U postgres -A trust -N -E UTF8 --no-locale'.split(' '),
      );
    return server;
  }

  get url() {
    return `postgres://postgres@127.0.0.1:${this.port}/postgres`;
  }

  /** Runs a program in the server's folder, as the server's user. */
  run(program: string, ...args: string[]) {
    const options = { ...SERVER_USER, cwd: this.home };
    const { status, stderr } = spawnSync(program, args, options);
    if (status !== 0) throw new Error(`${program}: ${String(stderr)}`);
  }

  async start(...settings: string[]) {
    const all = [
      `port=${this.port}`,
      'listen_addresses=127.0.0.1',
      'unix_socket_directories=',
      'fsync=off',
      ...settings,
    ];
    this.child = spawn(
      join(this.bin, 'postgres'),
      ['-D', 'data', ...all.flatMap((setting) => ['-c', setting])],
      { ...SERVER_USER, cwd: this.home, stdio: 'ignore' },
    );
    await eventually(() => execute(this.url, 'select 1'), 30_000);
  }

  startAsReplicaOf({ port }: OwnServer) {
    this.run('touch', 'data/standby.signal');
    return this.start(
      `primary_conninfo=host=127.0.0.1 port=${port} user=postgres`,
    );
  }

  async stop() {
    const { child } = this;
    this.child = undefined;
    if (child?.kill('SIGINT')) await once(child, 'exit');
  }

  async close() {
    await this.stop();
    await rm(this.home, { recursive: true });
  }
}

/** A primary with a streaming replica. */
export async function startReplicated() {
  const primary = await OwnServer.create();
  const replica = await OwnServer.create(primary);
  await primary.start();
  await replica.startAsReplicaOf(primary);
  const streaming = `select from pg_stat_replication where state = 'streaming'`;
  await eventually(async () => {
    if ((await execute(primary.url, streaming)).length === 0)
      throw new Error('The replica is not streaming yet');
  });
  return {
    primary,
    replica,
    /** The two change places, as under Patroni. The old primary answers again, read-only. */
    async switchOver() {
      await primary.stop();
      await execute(replica.url, 'select pg_promote()');
      await primary.startAsReplicaOf(replica);
    },
    async close() {
      await Promise.all([replica.close(), primary.close()]);
    },
  };
}
