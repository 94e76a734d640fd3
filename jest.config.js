/** @type {import('jest').Config} */
export default {
  roots: ['<rootDir>/src', '<rootDir>/test'],
  // `npm run test:slow` runs the others.
  testRegex: '(?<!\\.slow)[.-]spec\\.ts$',
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': '@swc/jest' },
  moduleNameMapper: {
    '^(\\.{1,2}/.*)\\.js$': '$1',
    // The same as `paths` in tsconfig.json.
    '^nest-tasks-starter$': '<rootDir>/src/index.ts',
    '^nest-tasks-starter/core$': '<rootDir>/src/core.module.ts',
    '^nest-tasks-starter/grpc$': '<rootDir>/src/grpc-client/index.ts',
    '^nest-tasks-starter/serve$': '<rootDir>/src/serve.ts',
    '^nest-tasks-starter/(.+)$': '<rootDir>/src/$1/index.ts',
  },
  setupFilesAfterEnv: ['<rootDir>/test/support/jest-setup.js'],
  globalSetup: '<rootDir>/test/support/global-setup.js',
  globalTeardown: '<rootDir>/test/support/global-teardown.js',
  testTimeout: 60_000,
  // The tests mostly wait for servers, so even a small machine runs three files at once.
  maxWorkers: 3,
  // A worker keeps the modules of every file it has run, and slows down as they pile up.
  workerIdleMemoryLimit: '500MB',
  // That limit can replace a worker after its last file. The new process must start before it can
  // obey the order to exit, and Jest calls it a leak if both take over 500 ms, the default.
  workerGracefulExitTimeout: 30_000,
};
