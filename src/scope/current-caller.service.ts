import { ForbiddenException, Injectable } from '@nestjs/common';
import { ambient, type Caller } from './ambient.js';
import { signIn } from './sign-in.js';

/**
 * Who the running code works for, in a request, a task or any other scope. It is a singleton, so
 * injecting it makes nothing request-scoped. Outside a scope every field is empty.
 */
@Injectable()
export class CurrentCaller {
  get subject(): string | undefined {
    return ambient().scope?.caller.subject;
  }

  get roles(): readonly string[] {
    return ambient().scope?.caller.roles ?? [];
  }

  get tenant(): string | undefined {
    return ambient().scope?.caller.tenant;
  }

  get correlationId(): string | undefined {
    return ambient().scope?.caller.correlationId;
  }

  /** Aborts when the work should stop. Typed clients obey it without being handed it. */
  get signal(): AbortSignal | undefined {
    return ambient().scope?.cancellation.signal;
  }

  hasRole(role: string): boolean {
    return this.roles.includes(role);
  }

  /** Throws the 403 for a caller who lacks `role`. */
  requireRole(role: string): void {
    if (!this.hasRole(role)) {
      throw new ForbiddenException(`This needs the role "${role}".`);
    }
  }

  /**
   * Sets the caller, for a guard or middleware that has checked the credentials. Only `subject`,
   * `roles` and `tenant` are kept. A call from a library's callback is refused unless that callback
   * is wrapped in `AsyncResource.bind`, since the callback may run in another request's scope.
   */
  authenticate(identity: Omit<Caller, 'correlationId'>): void {
    signIn(identity);
  }
}
