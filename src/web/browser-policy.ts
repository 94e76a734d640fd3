import type { NestExpressApplication } from '@nestjs/platform-express';
import type { RequestHandler } from 'express';
import { assertLocal } from '../auth/index.js';
import type { Settings } from '../config/index.js';
import { WebConfig } from './web.options.js';

/** What browsers may do: security headers, and which other origins' pages may call. */
export function useBrowserPolicy(
  app: NestExpressApplication,
  settings: Settings,
): void {
  const { CORS_ORIGINS: origins, isLocal, isProduction } = settings;
  app.useSecurityHeaders({
    // With `upgrade-insecure-requests`, a page served over plain HTTP would ask for its scripts over
    // HTTPS, and fail to load them.
    contentSecurityPolicy: { directives: { upgradeInsecureRequests: null } },
    strictTransportSecurity: isProduction && { includeSubDomains: false },
    // These headers do little or nothing in today's browsers, and would add cost to every response.
    originAgentCluster: false,
    xDnsPrefetchControl: false,
    xDownloadOptions: false,
    xPermittedCrossDomainPolicies: false,
    xXssProtection: false,
    ...app.get(WebConfig).options.securityHeaders,
  });

  // In local mode a request needs no credentials, so only local requests may be served. `AuthGuard`
  // checks that too, but not for public routes, static files or the Swagger UI.
  const localOnly: RequestHandler = (request, _, next) => {
    assertLocal(request, origins);
    next();
  };
  if (isLocal) app.use(localOnly);

  if (origins.length === 0) return;
  // `credentials` stays off. Otherwise a page on another origin could read replies by using the Basic
  // sign-in that the browser has stored.
  app.enableCors({
    origin: origins.includes('*') ? '*' : origins,
    exposedHeaders: [
      'Location',
      'X-Request-Id',
      'Retry-After',
      'ETag',
      'Idempotent-Replayed',
    ],
    maxAge: 600,
  });
}
