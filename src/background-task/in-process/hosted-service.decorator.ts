import { Injectable, type Type } from '@nestjs/common';

const HOSTED_SERVICE = Symbol('hosted service');

export interface HostedServiceHandler {
  /** Runs before `run`. Until it first succeeds, the application is live but not ready. */
  warmUp?(signal: AbortSignal): Promise<void>;
  /**
   * The signal aborts when shutdown begins. If `run` throws, the service is started again. If `run` returns,
   * the service stays stopped.
   */
  run(signal: AbortSignal): Promise<void>;
}

/**
 * Makes a provider run for as long as the application does, in every process. Each start has a
 * scope of its own. List it in any module's `providers`.
 */
export function HostedService(): (target: Type<HostedServiceHandler>) => void {
  return (target) => {
    if (!Reflect.hasOwnMetadata('scope:options', target)) Injectable()(target);
    Reflect.defineMetadata(HOSTED_SERVICE, true, target);
  };
}

export function isHostedService(
  token: unknown,
): token is Type<HostedServiceHandler> {
  return (
    typeof token === 'function' && Reflect.hasOwnMetadata(HOSTED_SERVICE, token)
  );
}
