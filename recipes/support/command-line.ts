import { execFile } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { EmbeddedPostgres } from '../../src/database/index.js';
import { compiled } from '../../test/support/app-process.js';
import { execute } from '../../test/support/sql.js';

/** Runs `npm run with-database -- <command>` on a new data folder, and lists the tables that it made. */
export async function tablesAfter(...command: string[]) {
  const DATA_DIR = await mkdtemp(join(tmpdir(), 'recipes-'));
  const PATH = `${resolve('recipes/node_modules/.bin')}:${process.env.PATH}`;
  let server: EmbeddedPostgres | undefined;
  try {
    await promisify(execFile)(
      process.execPath,
      [compiled('src/with-database.js'), ...command],
      { env: { PATH, DATA_DIR } },
    );
    server = await EmbeddedPostgres.acquire(DATA_DIR);
    const rows = await execute(
      server.url,
      `select tablename from pg_tables where schemaname = 'public'`,
    );
    return rows.map(({ tablename }) => tablename);
  } finally {
    await server?.release();
    await rm(DATA_DIR, { recursive: true });
  }
}
