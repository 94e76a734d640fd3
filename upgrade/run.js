// `npm run test:upgrade`: the released commits and today's build, as real processes on both backends.
// After a build, `node upgrade/stored.test.js Redis` runs one part.
await import('./surface.test.js');
await import('./stored.test.js');
await import('./rolling-deploy.test.js');
