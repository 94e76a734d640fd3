import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { Request } from 'express';
import { markedProviders } from '../scope/index.js';
import type { Identity } from './identity.js';

export interface AuthStrategyHandler {
  /**
   * Returns `undefined` if the request has no credentials that this strategy knows. The next strategy
   * is then asked. Throw an `UnauthorizedException` to refuse the request without asking any other.
   */
  identify(
    request: Request,
  ): Identity | undefined | Promise<Identity | undefined>;
}

const AUTH_STRATEGY = Symbol('auth strategy');

/**
 * Marks a provider, in any module, as a login. It is asked before API keys and JWTs, on every route,
 * resolver and message handler that is not `@Public()`. An application that has such a provider is
 * never in local mode.
 */
export function AuthStrategy(): (target: Type<AuthStrategyHandler>) => void {
  return (target) => Reflect.defineMetadata(AUTH_STRATEGY, true, target);
}

export function strategiesIn(
  modules: ModulesContainer,
): ReturnType<typeof markedProviders<AuthStrategyHandler>> {
  return markedProviders(modules, AUTH_STRATEGY);
}
