import type { Type } from '@nestjs/common';
import { getMetadataStorage } from 'class-validator';
import { StartupError, validateAs } from '../common/index.js';
import { REFUSED_IF_EMPTY, type Environment } from './environment.js';
import { Settings } from './settings.js';

/** One instance of each class, filled from the variables. Throws with every fault at once. */
export function parseSettings(
  classes: Type<object>[],
  environment: Environment,
  hasAuthStrategy = false,
): object[] {
  const results = classes.map((type) => {
    const isCore = type === Settings || type.prototype instanceof Settings;
    const values = {
      ...pick(type, environment),
      ...(isCore && { hasAuthStrategy }),
    };
    return validateAs(type, values, 'keep');
  });
  const faults = results.flatMap((result) => result.faults);
  if (faults.length > 0) {
    const lines = faults.map(({ message }) => `  - ${message}`);
    throw new StartupError(
      ['The settings are not valid:', ...lines].join('\n'),
    );
  }
  return results.map(({ value }) => value);
}

/**
 * The variables that the class declares. An empty variable counts as unset, unless it is in
 * `REFUSED_IF_EMPTY`.
 */
function pick(type: Type<object>, environment: Environment): object {
  const rules = getMetadataStorage().getTargetValidationMetadatas(
    type,
    '',
    true,
    false,
  );
  return Object.fromEntries(
    rules
      .map(
        ({ propertyName: name }) => [name, environment[name]?.trim()] as const,
      )
      .filter(([name, value]) =>
        value === '' ? REFUSED_IF_EMPTY.includes(name) : value,
      ),
  );
}
