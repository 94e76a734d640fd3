import { execFile } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import {
  findBinaries,
  SERVER_USER,
} from '../src/database/embedded/binaries.js';
import { Cluster } from '../src/database/embedded/cluster.js';
import { Proxy } from './proxy.js';
import { Service } from './service.js';
import { untilNone } from './until.js';

const PROGRAM = join(await findBinaries(), 'postgres');

const SETTINGS = {
  listen_addresses: '127.0.0.1',
  unix_socket_directories: '',
  max_connections: 500,
  fsync: 'on',
  synchronous_commit: 'on',
  // The check for stale writes asks in which order rows were committed.
  track_commit_timestamp: 'on',
  // The replica has to catch up after each crash of the primary.
  wal_keep_size: '512MB',
  wal_retrieve_retry_interval: '500ms',
};

/** A PostgreSQL primary with a streaming replica. The two can change roles. */
export class Postgres {
  primary = this.server('PostgreSQL 1');
  replica = this.server('PostgreSQL 2');
  /** The server to which the application's address leads. It lags behind `primary` in a switchover. */
  addressed = this.primary;

  /** A server has a new port after each start, so the replica finds the primary through this. */
  private readonly toPrimary = new Proxy(() => this.primary.port);
  private replicationPort = 0;
  private password = '';

  constructor(private readonly folder: string) {}

  async start(): Promise<void> {
    const original = this.folderOf(this.primary.name);
    await new Cluster(original).create();
    this.password = await readFile(join(original, 'password'), 'utf8');
    // The embedded PostgreSQL has no pg_basebackup, but a copy of a stopped server does as well.
    const copy = this.folderOf(this.replica.name);
    await promisify(execFile)('cp', ['-a', original, copy]);
    this.replicationPort = await this.toPrimary.listen('replica');
    await Promise.all([this.primary.start(), this.startReplica()]);
  }

  /**
   * Promotes the replica, and starts the old primary again as its replica. No commit is lost, since
   * a primary that shuts down sends the rest of its log first. `addressed` stays as it is.
   */
  async switchRoles(): Promise<void> {
    const streaming = await untilNone(async () => {
      const replicas = await this.query(
        `select from pg_stat_replication where state = 'streaming'`,
      );
      return replicas.length > 0 ? 0 : 1;
    });
    if (!streaming)
      throw new Error(`The replica does not follow:\n${this.replica.output}`);
    await this.primary.stop('SIGINT');
    [this.primary, this.replica] = [this.replica, this.primary];
    await this.query('select pg_promote()');
    await this.startReplica();
  }

  /** Asks the primary itself, past the proxy and the application. */
  async query<Row extends object>(
    text: string,
    port = this.primary.port,
  ): Promise<Row[]> {
    const client = new pg.Client(this.urlAt(port)).on('error', () => {});
    try {
      await client.connect();
      return (await client.query<Row>(text)).rows;
    } finally {
      await client.end();
    }
  }

  urlAt(port: number): string {
    return `postgres://postgres:${this.password}@127.0.0.1:${port}/postgres`;
  }

  close(): void {
    this.toPrimary.close();
  }

  private async startReplica(): Promise<void> {
    const folder = this.folderOf(this.replica.name);
    await writeFile(join(folder, 'standby.signal'), '');
    await this.replica.start();
  }

  private folderOf(name: string): string {
    return join(this.folder, name.replace(' ', '-'));
  }

  private server(name: string): Service {
    return new Service(name, {
      command: (port) => {
        const settings = Object.entries({
          ...SETTINGS,
          port,
          primary_conninfo: this.urlAt(this.replicationPort),
        });
        return [
          PROGRAM,
          ['-D', '.', ...settings.flatMap((pair) => ['-c', pair.join('=')])],
          { ...SERVER_USER, cwd: this.folderOf(name), env: { LC_ALL: 'C' } },
        ];
      },
      probe: (port) => this.query('select 1', port),
      crashSignal: 'SIGQUIT', // no checkpoint, so the next start recovers from the log
    });
  }
}
