import { chmod, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { findBinaries, runProgram } from './binaries.js';

describe('findBinaries', () => {
  let home;
  beforeAll(async () => {
    home = await mkdtemp(join(tmpdir(), 'binaries-'));
    await chmod(home, 0o755);
  });
  afterAll(() => rm(home, { recursive: true }));

  /** A folder of scripts that print a version as PostgreSQL's programs do. */
  async function install(
    name,
    version,
    { programs = ['postgres', 'initdb', 'pg_ctl'], mode = 0o755 } = {},
  ) {
    const folder = join(home, name);
    await mkdir(folder);
    for (const program of programs) {
      const script = `#!/bin/sh\necho '${program} (PostgreSQL) ${version}'\n`;
      await writeFile(join(folder, program), script, { mode });
    }
    return folder;
  }

  it('takes the first whole PostgreSQL 18 on the PATH that it can run', async () => {
    const wanted = await install('with a space', '18.1 (Debian 18.1-1)');
    const path = [
      join(home, 'missing'),
      await install('older', '15.18'),
      await install('newer', '19.0'),
      await install('beta', '18beta1'),
      await install('partial', '18.1', { programs: ['postgres', 'pg_ctl'] }),
      await install('forbidden', '18.1', { mode: 0o644 }),
      wanted,
      await install('later', '18.2'),
    ];
    expect(await findBinaries(path.join(delimiter))).toBe(wanted);
  });

  it('finds a PostgreSQL 18 when the PATH has none', async () => {
    const folder = await findBinaries(await install('only', '17.2'));
    expect(
      await runProgram(join(folder, 'postgres'), ['--version'], '/'),
    ).toContain('(PostgreSQL) 18.');
  });
});
