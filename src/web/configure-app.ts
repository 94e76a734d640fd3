import type { NestApplicationOptions } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { Settings } from '../config/index.js';
import {
  AppLogger,
  RequestObserver,
  serveQueueDashboard,
} from '../observability/index.js';
import { ApplicationLifetime, applyAppSetups } from '../scope/index.js';
import { admission } from './admission.middleware.js';
import { refuseLargeBodies, useJsonBodies } from './body-parser.js';
import { useBrowserPolicy } from './browser-policy.js';
import { useExpressMessages } from './express-messages.js';
import { serveOpenApi } from './openapi.js';

/** The options to create the application with, in `main.ts` and in tests alike. */
export const APP_OPTIONS: NestApplicationOptions = {
  // Nest closes the server only after requests have had their grace period. So this cuts only idle
  // connections, and requests that have outlasted that period.
  forceCloseConnections: true,
  // `configureApp` adds the parser, with its limit.
  bodyParser: false,
  // Enables `@RawBody()`. It costs little, because it only keeps bytes that the parser has read anyway.
  rawBody: true,
};

/** The set-up that a module cannot do. `main.ts` and `createTestApp` share it, so tests see it too. */
export function configureApp(app: NestExpressApplication): void {
  app.useLogger(app.get(AppLogger));
  const settings = app.get(Settings);
  useExpressMessages(app);
  app.set('trust proxy', settings.TRUST_PROXY_HOPS);
  app.use(app.get(RequestObserver).middleware);
  useBrowserPolicy(app, settings);
  app.use(admission(settings, app.get(ApplicationLifetime)));
  app.use(refuseLargeBodies(settings.MAX_BODY_BYTES));
  // The application's own middleware runs after the checks above, but before the JSON parser and before
  // anything that needs a signed-in caller. So it can add a body parser or a session.
  applyAppSetups(app);
  useJsonBodies(app, settings.MAX_BODY_BYTES);
  serveOpenApi(app);
  serveQueueDashboard(app);
}
