import {
  Inject,
  Injectable,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { toTransportError } from '../scope/index.js';
import { accessOf } from './auth.decorators.js';
import { AUTH_OPTIONS, type AuthModuleOptions } from './auth.options.js';
import { Authenticator } from './authenticator.service.js';
import type { Identity } from './identity.js';
import { requestOf } from './message-credentials.js';

interface SignIn {
  operation: unknown;
  identity: Promise<Identity>;
}

/** Demands credentials on every route, resolver and message handler that is not `@Public()`. */
@Injectable()
export class AuthGuard implements CanActivate {
  /**
   * The last sign-in of each GraphQL context, so that an operation signs in once however many fields
   * it has.
   */
  private readonly signIns = new WeakMap<object, SignIn>();

  constructor(
    @Inject(AUTH_OPTIONS) private readonly options: AuthModuleOptions,
    private readonly authenticator: Authenticator,
  ) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const access = accessOf(context.getClass(), context.getHandler());
    if (access === 'public') return true;
    if (context.getType() === 'http') {
      const [request, response] = context.getArgs();
      await this.authenticator.admit(request, response, access);
      return true;
    }
    try {
      this.authenticator.signIn(await this.identify(context), access);
      return true;
    } catch (error) {
      throw await toTransportError(context.getType(), error);
    }
  }

  private identify(context: ExecutionContext): Promise<Identity> {
    const [, , shared, info] =
      context.getType<string>() === 'graphql' ? context.getArgs() : [];
    // Several operations on one socket may share a context, so the operation is compared as well.
    const operation: unknown = info?.operation;
    const last = this.signIns.get(shared);
    if (last && last.operation === operation) return last.identity;
    const identity = this.authenticator.identify(
      requestOf(context, this.options.localOrigins),
    );
    this.signIns.set(Object(shared), { operation, identity });
    return identity;
  }
}
