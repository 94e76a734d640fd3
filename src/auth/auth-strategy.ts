import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { Request } from 'express';
import { markedProviders } from '../scope/index.js';
import type { Identity } from './identity.js';

export interface AuthStrategyHandler {
  /**
   * Gives `undefined` for credentials that are not its own, and the next is asked. Throw an
   * `UnauthorizedException` to refuse them for good.
   */
  identify(
    request: Request,
  ): Identity | undefined | Promise<Identity | undefined>;
}

const AUTH_STRATEGY = Symbol('auth strategy');

/**
 * Marks a provider, in any module, as a login. It is asked before API keys and JWTs, on every
 * closed route, resolver and message handler. With one, there is no local admin.
 */
export function AuthStrategy(): (target: Type<AuthStrategyHandler>) => void {
  return (target) => Reflect.defineMetadata(AUTH_STRATEGY, true, target);
}

export function strategiesIn(
  modules: ModulesContainer,
): ReturnType<typeof markedProviders<AuthStrategyHandler>> {
  return markedProviders(modules, AUTH_STRATEGY);
}
