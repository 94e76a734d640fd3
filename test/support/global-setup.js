import { spawnSync } from 'node:child_process';
import { delimiter } from 'node:path';

/** Finds out which servers are installed. A spec starts and compiles what it needs by itself. */
export default function setUp() {
  process.env.PATH += `${delimiter}/usr/sbin`; // where Debian puts PgBouncer
  process.env.MISSING_SERVERS = ['redis-server', 'pgbouncer']
    .filter((program) => spawnSync(program, ['--version']).error)
    .join(' and ');
  if (process.env.REQUIRE_SERVERS && process.env.MISSING_SERVERS)
    throw new Error(`Not on the PATH: ${process.env.MISSING_SERVERS}.`);
}
