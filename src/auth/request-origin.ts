import { ForbiddenException } from '@nestjs/common';
import type { Request } from 'express';
import { foreignForwarding } from './forwarding.js';
import { isLoopback, namesLoopback } from './loopback.js';

/**
 * Refuses every caller that is not on this machine. Listening on loopback is not enough: any page in
 * the developer's browser can call a loopback address, directly or through DNS rebinding, and so can
 * anyone behind a tunnel or a reverse proxy.
 */
export function assertLocal(
  request: Request,
  allowedOrigins: readonly string[] = [],
): void {
  const { host = '', origin } = request.headers;
  const refuse = (what: string): never => {
    throw new ForbiddenException(
      `No credentials are configured, so a foreign ${what} is refused.`,
    );
  };
  if (!isLoopback(request.socket.remoteAddress ?? '')) refuse('address');
  if (!namesLoopback(host)) refuse('Host header');
  if (origin && origin !== `http://${host}` && !allowedOrigins.includes(origin))
    refuse('Origin header');
  const header = foreignForwarding(request.headers);
  if (header) {
    throw new ForbiddenException(
      `No credentials are configured, so a request that a proxy passed on from outside is refused: its ${capitalised(header)} header does not name this machine. Set API_KEYS to serve it.`,
    );
  }
}

/** Refuses a write that another site's page made. A browser adds Basic credentials even to those. */
export function assertNotForged(request: Request): void {
  if (!isForeignWrite(request)) return;
  throw new ForbiddenException(
    'A cross-origin request cannot use Basic credentials. Send X-API-Key or a bearer token.',
  );
}

/**
 * Refuses a write with cookies that another site's page made, unless that page's origin is in
 * `allowedOrigins`.
 */
export function assertOwnCookies(
  request: Request,
  allowedOrigins: readonly string[] = [],
): void {
  const { cookie, origin = '' } = request.headers;
  if (!cookie || allowedOrigins.includes(origin) || !isForeignWrite(request))
    return;
  throw new ForbiddenException(
    'A cross-origin request cannot use cookies, unless CORS_ORIGINS names its origin.',
  );
}

/**
 * Whether a page of another origin sent this write. Browsers say so in `Sec-Fetch-Site`, and older
 * ones only in `Origin`. A request with neither header does not come from a page.
 */
function isForeignWrite({ method, headers }: Request): boolean {
  if (['GET', 'HEAD', 'OPTIONS'].includes(method)) return false;
  const { 'sec-fetch-site': site, origin, host = '' } = headers;
  if (site) return site !== 'same-origin' && site !== 'none';
  if (!origin) return false;
  const page = URL.parse(origin);
  if (!page?.host) return true;
  // `URL` leaves out a default port, which the Host header may have.
  const defaultPort = page.protocol === 'https:' ? 443 : 80;
  const withPort = `${page.hostname}:${page.port || defaultPort}`;
  return ![page.host, withPort].includes(host.toLowerCase());
}

function capitalised(header: string): string {
  return header.replace(/\bip\b|\b\w/g, (start) => start.toUpperCase());
}
