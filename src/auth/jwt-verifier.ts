import {
  Logger,
  ServiceUnavailableException,
  UnauthorizedException,
} from '@nestjs/common';
import {
  createRemoteJWKSet,
  errors,
  jwtVerify,
  type JWTPayload,
  type JWTVerifyGetKey,
} from 'jose';
import { addressOf, codeOf, fieldOf, messageOf } from '../common/index.js';
import { detached } from '../scope/index.js';
import type { JwtOptions } from './auth.options.js';
import { isText, type Identity } from './identity.js';

const CLOCK_TOLERANCE_S = 5;
const JWKS_TIMEOUT_MS = 2500;

const logger = new Logger('Auth');

/** A 503 and not a 401, because the token may be valid, and a 401 would make the client discard it. */
class KeysUnavailableException extends ServiceUnavailableException {
  readonly retryAfterMs = 5000;
}

/** Checks bearer tokens against an identity provider's published keys. */
export class JwtVerifier {
  private readonly keySet: JWTVerifyGetKey;

  constructor(private readonly options: JwtOptions) {
    this.keySet = createRemoteJWKSet(new URL(options.jwksUrl), {
      timeoutDuration: JWKS_TIMEOUT_MS,
    });
  }

  /** Rejects with a 401 for a bad token, and with a 503 when the keys cannot be fetched. */
  async identify(token: string): Promise<Identity> {
    const { rolesClaim = 'roles', tenantClaim = 'tenant' } = this.options;
    const claims = await this.verify(token);
    if (!isText(claims.sub))
      throw new UnauthorizedException('The token has no usable "sub" claim.');
    const roles = claimAt(claims, rolesClaim);
    const tenant = claimAt(claims, tenantClaim);
    return {
      subject: claims.sub,
      roles: (isText(roles) ? roles.split(' ') : [roles].flat()).filter(isText),
      tenant:
        isText(tenant) || typeof tenant === 'number' ? `${tenant}` : undefined,
    };
  }

  private async verify(token: string): Promise<JWTPayload> {
    try {
      const { payload } = await jwtVerify(token, this.findKey, {
        issuer: this.options.issuer,
        audience: this.options.audience,
        requiredClaims: ['exp'],
        clockTolerance: CLOCK_TOLERANCE_S,
      });
      return payload;
    } catch (error) {
      if (error instanceof KeysUnavailableException) throw error;
      throw new UnauthorizedException(
        `The bearer token is not valid: ${messageOf(error)}`,
      );
    }
  }

  private readonly findKey: JWTVerifyGetKey = async (header, token) => {
    try {
      // All requests share this fetch and its connection, so it must run outside the scope of the
      // request that happens to start it.
      return await detached(() => this.keySet(header, token));
    } catch (error) {
      const tokenIsAtFault =
        error instanceof errors.JWKSNoMatchingKey ||
        error instanceof errors.JWKSMultipleMatchingKeys ||
        error instanceof errors.JOSENotSupported;
      if (tokenIsAtFault) throw error;
      const kind =
        codeOf(fieldOf(error, 'cause')) ??
        codeOf(error) ??
        String(fieldOf(error, 'name'));
      logger.warn(
        `Cannot fetch the JWKS from ${addressOf(this.options.jwksUrl)}: ${kind}`,
      );
      throw new KeysUnavailableException(
        "The identity provider's keys cannot be fetched.",
      );
    }
  };
}

/**
 * Reads a claim by its name or by a dotted path. Some providers name their claims with URLs, which
 * contain dots, so the whole name is tried first.
 */
function claimAt(claims: JWTPayload, path: string): unknown {
  return claims[path] ?? path.split('.').reduce<unknown>(fieldOf, claims);
}
