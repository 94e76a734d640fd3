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

/** Returns the choice that equals `value` in any letter case. If there is none, it returns `value`. */
export function spelledAs(choices: string[], value: string): string {
  if (choices.includes(value)) return value;
  const typed = value.toLowerCase();
  return choices.find((choice) => choice.toLowerCase() === typed) ?? value;
}

/** Accepts one of `choices` in any letter case, and sets the field to the spelling in `choices`. */
export function IsOneOf(...choices: string[]): PropertyDecorator {
  return applyDecorators(
    Transform(({ value }) => spelledAs(choices, String(value))),
    Satisfies(`one of ${choices.join(', ')}`, (value) =>
      choices.includes(value),
    ),
  );
}

export const WELL_FORMED_URL =
  'a well-formed URL, with any #, /, ? or % in its password percent-encoded';

/**
 * Whether the URL's password holds an unescaped `#`. A parser takes the rest for a fragment, and may
 * be left with a valid URL that means something else.
 */
export function cutsPassword(url: string): boolean {
  return /^[^/]*\/\/[^/?]*#.*@|[?&]password=[^&]*#/.test(url);
}

/**
 * Accepts a URL with one of the schemes. The scheme is put in lower case, because ioredis would take
 * `REDISS://` for a server without TLS.
 */
export function IsUrlOf(...schemes: string[]): PropertyDecorator {
  const starts = schemes.map((scheme) => `${scheme}://`);
  const startsWell = (url: string): boolean =>
    starts.some((start) => url.startsWith(start));
  return applyDecorators(
    Transform(({ value }) =>
      String(value).replace(/^[^:]+/, (scheme) => scheme.toLowerCase()),
    ),
    Satisfies(`a URL that starts with ${starts.join(' or ')}`, startsWell),
    Satisfies(
      WELL_FORMED_URL,
      (url) => !startsWell(url) || (URL.canParse(url) && !cutsPassword(url)),
    ),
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

/** A rule that writes its own messages. Each fault that `faultsOf` returns completes "NAME ...". */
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
