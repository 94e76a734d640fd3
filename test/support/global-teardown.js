import { existsSync } from 'node:fs';

const SERVER_PID = 'node_modules/.cache/test-postgres/postgres/postmaster.pid';

export default async function tearDown() {
  // The last lease stops the test server, but a failed test may never have given its lease back.
  if (existsSync(SERVER_PID)) {
    await import('./compile.js');
    const { acquireTestServer } =
      await import('../../.build/src/testing/test-database.js');
    await (await acquireTestServer()).release();
  }
  if (process.env.MISSING_SERVERS) {
    console.warn(
      `\nSome tests were skipped. Not on the PATH: ${process.env.MISSING_SERVERS}.\n`,
    );
  }
}
