import { Injectable, type Type } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Request } from 'express';
import { ScopeRunner } from '../scope/index.js';
import { strategiesIn, type AuthStrategyHandler } from './auth-strategy.js';
import { isText, type Identity } from './identity.js';

/** Asks the application's own logins, one after the other. */
@Injectable()
export class Strategies {
  private found?: ReturnType<typeof strategiesIn>;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly scopes: ScopeRunner,
  ) {}

  /** The list is cached at the first read, so do not read it before Nest has created every provider. */
  get all(): ReturnType<typeof strategiesIn> {
    return (this.found ??= strategiesIn(this.modules));
  }

  /** A request-scoped strategy runs in a separate scope, which ends when the strategy has answered. */
  async identify(request: Request): Promise<Identity | undefined> {
    for (const provider of this.all) {
      const identity = await (provider.isDependencyTreeStatic() &&
      !provider.isTransient
        ? provider.instance.identify(request)
        : this.scopes.run(
            provider.token as Type<AuthStrategyHandler>,
            (strategy) => strategy.identify(request),
            { request: { headers: request.headers } },
          ));
      if (!identity) continue;
      const fault = faultOf(identity);
      if (fault)
        throw new TypeError(`${provider.name}.identify must give ${fault}.`);
      return identity;
    }
    return undefined;
  }
}

/**
 * Checks an identity at run time, because a strategy often builds it from untyped claims or rows.
 * Without a subject, the caller would be signed in but could own no task.
 */
function faultOf({ subject, roles, tenant }: Identity): string | undefined {
  if (!isText(subject)) return 'a subject that is a line of text';
  if (!Array.isArray(roles) || !roles.every(isText))
    return 'roles that are an array of texts';
  if (tenant !== undefined && !isText(tenant))
    return 'a tenant that is a line of text, or none';
  return undefined;
}
