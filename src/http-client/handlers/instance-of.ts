import type { Type } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { messageOf } from '../../common/index.js';
import type { ClientSettings } from '../client-settings.js';
import type { Injected } from '../http-client.options.js';

/**
 * Resolves a handler or token provider from a client's options. An object is used as it is. A class
 * is taken from the module that provides it, or else is instantiated with its dependencies.
 */
export async function instanceOf<T extends object>(
  given: Injected<T>,
  settings: ClientSettings,
  module: ModuleRef,
): Promise<T> {
  if (typeof given !== 'function') return given;
  const type = given as Type<T>;
  try {
    return isProvided(type, module)
      ? module.get(type, { strict: false })
      : await module.create(type);
  } catch (error) {
    const advice =
      'It must be a singleton, and its dependencies global or among the imports of the registration';
    throw settings.fault(
      `${type.name} cannot be injected. ${advice}: ${messageOf(error).split('\n')[0]}`,
    );
  }
}

function isProvided(type: Type, module: ModuleRef): boolean {
  try {
    module.introspect(type);
    return true;
  } catch {
    return false;
  }
}
