import {
  Injectable,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { accessOf } from './auth.decorators.js';
import { Authenticator } from './authenticator.service.js';

/** Closes every route that is not `@Public()`. Other transports carry no credentials it knows. */
@Injectable()
export class AuthGuard implements CanActivate {
  constructor(private readonly authenticator: Authenticator) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const access = accessOf(context.getClass(), context.getHandler());
    if (access === 'public') return true;
    if (context.getType() !== 'http') return false;
    const [request, response] = context.getArgs();
    await this.authenticator.admit(request, response, access);
    return true;
  }
}
