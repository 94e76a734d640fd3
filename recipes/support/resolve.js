// For `node --import`: what `modulePaths` and `moduleNameMapper` in ../jest.config.js are for Jest.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

if (isMainThread) register(import.meta.url);

export function resolve(specifier, context, next) {
  const path = specifier.replace(
    /^nest-tasks-starter\/(.+)/,
    '../dist/src/$1/index.js',
  );
  return next(specifier, context).catch(() =>
    next(path, { ...context, parentURL: import.meta.url }),
  );
}
