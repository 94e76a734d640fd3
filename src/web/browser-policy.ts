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
    // The upgrade would send a page served over plain HTTP to HTTPS for its scripts.
    contentSecurityPolicy: { directives: { upgradeInsecureRequests: null } },
    strictTransportSecurity: isProduction && { includeSubDomains: false },
    // Every response would pay for these, which do little or nothing in today's browsers.
    originAgentCluster: false,
    xDnsPrefetchControl: false,
    xDownloadOptions: false,
    xPermittedCrossDomainPolicies: false,
    xXssProtection: false,
    ...app.get(WebConfig).options.securityHeaders,
  });

  // The guard makes the same check, but does not see public routes, files and the Swagger UI.
  const localOnly: RequestHandler = (request, _, next) => {
    assertLocal(request, origins);
    next();
  };
  if (isLocal) app.use(localOnly);

  if (origins.length === 0) return;
  // Without `credentials`, so that no other origin can read with a browser's Basic sign-in.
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
