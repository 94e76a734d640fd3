import type { NestApplicationOptions } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { Settings } from '../config/index.js';
import { AppLogger } from '../observability/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { admission } from './admission.middleware.js';

/** The options to create the application with, in `main.ts` and in tests alike. */
export const APP_OPTIONS: NestApplicationOptions = {
  // Nest closes the server after requests have drained, so only idle or overdue sockets are cut.
  forceCloseConnections: true,
};

/** The set-up that a module cannot do. `main.ts` and `createTestApp` share it, so tests see it too. */
export function configureApp(app: NestExpressApplication): void {
  app.useLogger(app.get(AppLogger));
  app.use(admission(app.get(Settings), app.get(ApplicationLifetime)));
}
