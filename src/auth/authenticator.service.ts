import {
  ForbiddenException,
  Inject,
  Injectable,
  Logger,
  UnauthorizedException,
  type OnModuleInit,
} from '@nestjs/common';
import type { Request, RequestHandler, Response } from 'express';
import { DEFAULT_OPERATOR_ROLE, StartupError } from '../common/index.js';
import { CurrentCaller, inScopeOf } from '../scope/index.js';
import { ApiKeys } from './api-keys.js';
import { AUTH_OPTIONS, type AuthModuleOptions } from './auth.options.js';
import type { Identity } from './identity.js';
import { JwtVerifier } from './jwt-verifier.js';
import {
  assertLocal,
  assertNotForged,
  assertOwnCookies,
} from './request-origin.js';
import { Strategies } from './strategies.service.js';

const BEARER_CHALLENGE = 'Bearer realm="api"';
const BASIC_CHALLENGE = 'Basic realm="api", charset="UTF-8"';

/** Turns a request's credentials into the `CurrentCaller`. */
@Injectable()
export class Authenticator implements OnModuleInit {
  private readonly apiKeys: ApiKeys;
  private readonly jwt?: JwtVerifier;
  private readonly localAdmin: Identity;

  constructor(
    @Inject(AUTH_OPTIONS) private readonly options: AuthModuleOptions,
    private readonly caller: CurrentCaller,
    private readonly strategies: Strategies,
  ) {
    const { apiKeys = [], jwt, operatorRole = DEFAULT_OPERATOR_ROLE } = options;
    this.apiKeys = new ApiKeys(apiKeys, options);
    this.jwt = jwt && new JwtVerifier(jwt);
    this.localAdmin = {
      subject: 'local',
      roles: [...new Set(['admin', operatorRole])],
    };
  }

  onModuleInit(): void {
    const { localAdmin } = this.options;
    const hasLogin = this.hasKeys || this.strategies.all.length > 0;
    if (localAdmin ? this.hasKeys : !hasLogin) {
      throw new StartupError(
        'AuthModule needs either credentials (apiKeys, jwt, an @AuthStrategy()) or localAdmin, and not both.',
      );
    }
    if (!this.isLocal) return;
    new Logger('Auth').warn(
      'No credentials are configured: only loopback is served, and every caller is the local admin.',
    );
  }

  /**
   * Guards do not run for handlers that are mounted on Express directly. This middleware protects such
   * a handler, and admits callers with any of the roles: `app.use('/admin',
   * authenticator.requireRole('admin'), router)`.
   */
  requireRole(...roles: [string, ...string[]]): RequestHandler {
    return async (request, response, next) => {
      await this.admit(request, response, roles);
      next();
    };
  }

  /** Signs the caller in, who must have one of `roles` if any are given. Rejects with 401 or 403. */
  async admit(
    request: Request,
    response: Response,
    roles: readonly string[],
  ): Promise<void> {
    let identity: Identity;
    try {
      identity = await inScopeOf(request, () => this.identify(request));
    } catch (error) {
      if (error instanceof UnauthorizedException)
        response.setHeader('WWW-Authenticate', this.challenges(request));
      throw error;
    }
    inScopeOf(request, () => this.signIn(identity, roles));
  }

  /**
   * Makes `identity` the current caller and checks its roles, as `admit` does. It is for transports
   * that have no HTTP response. @internal
   */
  signIn(identity: Identity, roles: readonly string[]): void {
    this.caller.authenticate(identity);
    if (roles.length > 0 && !roles.some((role) => this.caller.hasRole(role))) {
      throw new ForbiddenException(
        `This needs the role "${roles.join('" or "')}".`,
      );
    }
  }

  /**
   * Finds out whose credentials the request carries. Rejects with 401 if they are missing or wrong.
   * @internal
   */
  async identify(request: Request): Promise<Identity> {
    if (this.isLocal) {
      assertLocal(request, this.options.localOrigins);
      return this.localAdmin;
    }
    const identity =
      this.strategies.all.length > 0 &&
      (await this.strategies.identify(request));
    if (identity) {
      assertOwnCookies(request, this.options.localOrigins);
      return identity;
    }
    if (this.hasKeys) return this.identifyByKey(request);
    throw new UnauthorizedException('The credentials are missing or wrong.');
  }

  private get hasKeys(): boolean {
    return Boolean(this.options.apiKeys?.length || this.jwt);
  }

  private get isLocal(): boolean {
    const { localAdmin = false } = this.options;
    return localAdmin && !this.hasKeys && this.strategies.all.length === 0;
  }

  private identifyByKey(request: Request): Identity | Promise<Identity> {
    const { 'x-api-key': key, authorization = '' } = request.headers;
    if (key) return this.apiKeys.identify(String(key)) ?? unknownKey();

    const [scheme, value = ''] = authorization.split(/ +/);
    switch (scheme.toLowerCase()) {
      case 'bearer':
        return (
          this.apiKeys.identify(value) ??
          this.jwt?.identify(value) ??
          unknownKey()
        );
      case 'basic': {
        assertNotForged(request);
        const pair = Buffer.from(value, 'base64').toString();
        const password = pair.slice(pair.indexOf(':') + 1);
        return this.apiKeys.identify(password) ?? unknownKey();
      }
      default:
        throw new UnauthorizedException(
          'Send an API key as X-API-Key, or a bearer token.',
        );
    }
  }

  /**
   * The `WWW-Authenticate` values of a 401. A Basic challenge opens the browser's sign-in box, so it
   * is left out when a script has sent a key or token of its own.
   */
  private challenges({ headers }: Request): string[] {
    const scripted =
      headers['x-api-key'] || /^bearer/i.test(headers.authorization ?? '');
    return scripted || !this.options.apiKeys?.length
      ? [BEARER_CHALLENGE]
      : [BASIC_CHALLENGE, BEARER_CHALLENGE];
  }
}

function unknownKey(): never {
  throw new UnauthorizedException('The API key is not known.');
}
