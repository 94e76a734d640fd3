import { ForbiddenException } from '@nestjs/common';
import { evaluateCrossOriginRequest } from '@nestjs/core/security/cross-origin-protection.js';
import type { Request } from 'express';

const LOOPBACK = /^(localhost|::1|(::ffff:)?127(\.\d{1,3}){3})$/i;

/** Whether a host name or address can only mean this machine. */
export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

/**
 * Refuses all but this machine's own callers. Listening on loopback is not enough: any page in the
 * developer's browser can reach it, directly or under a name of its own (DNS rebinding).
 */
export function assertLocal(
  request: Request,
  allowedOrigins: readonly string[] = [],
): void {
  const { host = '', origin } = request.headers;
  const hostname = host.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1');
  const refuse = (what: string): never => {
    throw new ForbiddenException(
      `No credentials are configured, so a foreign ${what} is refused.`,
    );
  };
  if (!isLoopback(request.socket.remoteAddress ?? '')) refuse('address');
  if (!isLoopback(hostname)) refuse('Host header');
  if (origin && origin !== `http://${host}` && !allowedOrigins.includes(origin))
    refuse('Origin header');
}

/** Refuses a write that another site's page made. A browser adds Basic credentials even to those. */
export function assertNotForged(request: Request): void {
  const { allowed } = evaluateCrossOriginRequest({
    method: request.method,
    secFetchSite: request.get('sec-fetch-site'),
    origin: request.headers.origin,
    host: request.headers.host,
  });
  if (!allowed) {
    throw new ForbiddenException(
      'A cross-origin request cannot use Basic credentials. Send X-API-Key or a bearer token.',
    );
  }
}
