import { parse } from 'dotenv';
import { readFileSync } from 'node:fs';
import { messageOf, StartupError } from '../common/index.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/** The token of the raw variables. Tests override it, so they never see a developer's `.env`. */
export const ENVIRONMENT = Symbol('ENVIRONMENT');

/**
 * The process's variables, with `.env` filling in those that are unset or empty. They are put into
 * `process.env`, where libraries look for such variables as `HTTPS_PROXY`.
 */
export function loadEnvironment(): Environment {
  for (const [name, value] of Object.entries(readEnvFile('.env'))) {
    if (value) process.env[name] ||= value;
  }
  return process.env;
}

/** Reads a `.env` file as editors and PowerShell save it. A missing file is an empty one. */
export function readEnvFile(path: string): Record<string, string> {
  try {
    const bytes = readFileSync(path);
    return parse(
      new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes),
    );
  } catch (error) {
    if (Object(error).code === 'ENOENT') return {};
    throw new StartupError(
      `Cannot read ${path}, which must be a UTF-8 or UTF-16 file: ${messageOf(error)}`,
    );
  }
}

/** UTF-16 shows in its byte-order mark, or in the zero half of the first ASCII character. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
