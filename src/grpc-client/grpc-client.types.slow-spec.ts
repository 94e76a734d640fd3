import { spawnSync } from 'node:child_process';

it('has the compiler check methods, requests and replies', () => {
  const command =
    'node_modules/typescript/bin/tsc --ignoreConfig --noEmit --strict --skipLibCheck ' +
    '--experimentalDecorators --strictPropertyInitialization false --module nodenext --types node ' +
    'src/grpc-client/fixtures/typed-calls.ts';
  const { stdout, status } = spawnSync(process.execPath, command.split(' '), {
    encoding: 'utf8',
  });
  expect({ stdout, status }).toEqual({ stdout: '', status: 0 });
});
