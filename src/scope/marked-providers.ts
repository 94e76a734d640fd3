import type { ModulesContainer } from '@nestjs/core';
import { fieldOf } from '../common/index.js';
import type { InstanceWrapper } from './nest-internals.js';

/**
 * The providers whose class carries the metadata `mark`, in the order in which their modules are
 * imported. A factory's provider is found only once it has been made, unless its token is that class.
 */
export function markedProviders<T>(
  modules: ModulesContainer,
  mark: symbol,
): InstanceWrapper<T>[] {
  return [...modules.values()]
    .flatMap(({ providers }) => [...providers.values()])
    .filter(
      ({ isAlias, metatype, token, instance }) =>
        !isAlias &&
        [metatype, token, fieldOf(instance, 'constructor')].some(
          (type) =>
            typeof type === 'function' && Reflect.hasMetadata(mark, type),
        ),
    ) as InstanceWrapper<T>[];
}
