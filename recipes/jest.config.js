import starter from '../jest.config.js';

/** @type {import('jest').Config} */
export default {
  ...starter,
  rootDir: '..',
  roots: ['<rootDir>/recipes'],
  // Nest looks for its optional packages beside itself. In an application, that is where they are.
  modulePaths: ['<rootDir>/recipes/node_modules'],
  // An application has one copy of pg. Here Prisma brings a second.
  moduleNameMapper: {
    ...starter.moduleNameMapper,
    '^pg$': '<rootDir>/node_modules/pg',
  },
};
