// The only file that imports Nest's internals. It imports them as namespaces, because a named import
// that Nest has removed would fail with a bare syntax error. This way `checkInternals` runs, and says
// what is missing and why it is needed.
import * as common from '@nestjs/common/internal';
import * as core from '@nestjs/core/internal';
import { fieldOf, StartupError } from '../common/index.js';

export const { EXCEPTION_FILTERS_METADATA } = common;
export const {
  BaseExceptionFilterContext,
  GuardsConsumer,
  InstanceWrapper,
  InterceptorsConsumer,
} = core;
export const REQUEST_CONTEXT_ID: unique symbol =
  core.REQUEST_CONTEXT_ID as never;

/** Nest's record of one provider, with its instances in every context. */
export type InstanceWrapper<T = unknown> = core.InstanceWrapper<T>;

/** The place of one instance of a provider in one context. */
export type Slot = ReturnType<InstanceWrapper['getInstanceByContextId']>;

export function changedInternal(name: string, purpose: string): StartupError {
  return new StartupError(
    `${name} has changed in this version of Nest, and nest-tasks-starter needs it to ${purpose}. ` +
      'Update nest-tasks-starter, or go back to the previous version of Nest.',
  );
}

export function hasMethods(target: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof fieldOf(target, name) === 'function');
}

type Method = (...given: never[]) => unknown;

/**
 * Puts `wrapper` around a method. It gets the original, already bound, with the arguments and the
 * receiver. A method that is gone is left alone here, and fails start-up in `checkInternals`.
 */
export function wrapMethod<T extends Record<K, Method>, K extends string>(
  target: T | undefined,
  name: K,
  wrapper: (
    original: (...given: Parameters<T[K]>) => ReturnType<T[K]>,
    given: Parameters<T[K]>,
    receiver: T,
  ) => ReturnType<T[K]>,
): void {
  const original = target?.[name];
  if (!target || typeof original !== 'function') return;
  Reflect.set(target, name, function (this: T, ...given: Parameters<T[K]>) {
    const bound = (...passed: Parameters<T[K]>): ReturnType<T[K]> =>
      Reflect.apply(original, this, passed);
    return wrapper(bound, given, this);
  });
}
