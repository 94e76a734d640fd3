import { applyDecorators } from '@nestjs/common';
import { Transform } from 'class-transformer';
import { ValidateBy } from 'class-validator';
import { MAX_TIMER_MS } from '../common/index.js';

/** A rule for a setting that is set. `expected` completes "NAME must be ...", without the value. */
export function Satisfies<T = string>(
  expected: string,
  test: (value: T) => boolean,
): PropertyDecorator {
  return ValidateBy({
    name: expected,
    validator: {
      validate: (value?: T) => value === undefined || test(value),
      defaultMessage: () => `$property must be ${expected}`,
    },
  });
}

export function IsWholeNumber(
  min: number,
  max = MAX_TIMER_MS,
): PropertyDecorator {
  return applyDecorators(
    Transform(({ value }) =>
      /^\d+$/.test(String(value)) ? Number(value) : NaN,
    ),
    Satisfies<number>(
      `a whole number from ${min} to ${max}`,
      (value) => value >= min && value <= max,
    ),
  );
}

export function IsOneOf(...choices: string[]): PropertyDecorator {
  return Satisfies(`one of ${choices.join(', ')}`, (value) =>
    choices.includes(value),
  );
}

export function IsUrlOf(...schemes: string[]): PropertyDecorator {
  return Satisfies(
    `a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`,
    (value) =>
      URL.canParse(value) &&
      schemes.some((scheme) => value.startsWith(`${scheme}://`)),
  );
}

/** Makes a setting required when `applies` holds for the other settings of its class. */
export function IsRequiredWhen<S>(
  condition: string,
  applies: (settings: S) => boolean,
): PropertyDecorator {
  return ValidateBy({
    name: condition,
    validator: {
      validate: (value, args) =>
        value !== undefined || !applies(args?.object as S),
      defaultMessage: () => `$property must be set ${condition}`,
    },
  });
}

/** Reads a comma-separated variable as an array. */
export function IsList(): PropertyDecorator {
  return Transform(({ value }) =>
    String(value)
      .split(',')
      .map((item) => item.trim())
      .filter(Boolean),
  );
}

/** A rule that words its own faults, each of which completes "NAME ...". */
export function HasNoFaults<S>(
  faultsOf: (settings: S) => string[],
): PropertyDecorator {
  return ValidateBy({
    name: 'hasNoFaults',
    validator: {
      validate: (_, args) => faultsOf(args?.object as S).length === 0,
      defaultMessage: (args) =>
        `$property ${faultsOf(args?.object as S).join('; ')}`,
    },
  });
}
