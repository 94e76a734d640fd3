import type { TestingModuleBuilder } from '@nestjs/testing';
import { inspect } from 'node:util';
import { AppLogger } from '../../src/observability/index.js';

/** Pass `override` to `createTestApp`. Each line is "level message fields context". */
export function captureLogs() {
  const lines: string[] = [];
  const levels = ['fatal', 'error', 'warn', 'log', 'debug', 'verbose'];
  const show = (part: unknown) =>
    typeof part === 'string' ? part : inspect(part, { breakLength: Infinity });
  const logger = Object.fromEntries(
    levels.map((level) => [
      level,
      (...parts: unknown[]) =>
        lines.push([level, ...parts.map(show)].join(' ')),
    ]),
  );
  return {
    lines,
    matching: (text: string) => lines.filter((line) => line.includes(text)),
    override: (builder: TestingModuleBuilder) =>
      builder.overrideProvider(AppLogger).useValue(logger),
  };
}
