import { ForbiddenException, Injectable } from '@nestjs/common';
import { ambient, type Caller } from './ambient.js';
import { ScopeEndedError } from './scope-ended.error.js';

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

  /** For a guard or middleware that has checked the credentials. Other fields are not kept. */
  authenticate(identity: Omit<Caller, 'correlationId'>): void {
    const { scope } = ambient();
    if (!scope) throw new ScopeEndedError('There is no scope to authenticate.');
    scope.caller = {
      subject: identity.subject,
      roles: [...identity.roles],
      tenant: identity.tenant,
      correlationId: scope.caller.correlationId,
    };
  }
}
