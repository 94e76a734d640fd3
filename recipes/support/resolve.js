// For `node --import`: what `modulePaths` in ../jest.config.js is for Jest.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

if (isMainThread) register(import.meta.url);

export function resolve(specifier, context, next) {
  return next(specifier, context).catch(() =>
    next(specifier, { ...context, parentURL: import.meta.url }),
  );
}
