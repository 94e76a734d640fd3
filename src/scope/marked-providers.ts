import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';

/**
 * The providers whose class carries the metadata `mark`, in the order in which their modules are
 * imported. It answers before they are made, except for a factory whose token is not that class.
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
        [metatype, token, Object(instance).constructor].some(
          (type) =>
            typeof type === 'function' && Reflect.hasMetadata(mark, type),
        ),
    ) as InstanceWrapper<T>[];
}
