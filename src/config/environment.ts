import { readEnvFile } from './env-file.js';
import { spelledAs } from './setting.decorators.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/** The token of the raw variables. Tests override it, so they never see a developer's `.env`. */
export const ENVIRONMENT = Symbol('ENVIRONMENT');

/**
 * An empty variable counts as unset, except for these. An `OPERATOR_ROLE` that a deploy left empty
 * would fall back to `admin`, and so let in the very callers that it was meant to keep out.
 */
export const REFUSED_IF_EMPTY = ['OPERATOR_ROLE'];

/**
 * The process's variables, with `.env` filling in those that are unset or empty. They are put into
 * `process.env`, where libraries look for such variables as `HTTPS_PROXY` and `NODE_ENV`.
 */
export function loadEnvironment(): Environment {
  for (const [name, value] of Object.entries(readEnvFile('.env'))) {
    const isSet = value !== '' || REFUSED_IF_EMPTY.includes(name);
    if (isSet && !process.env[name]?.trim()) process.env[name] = value;
  }
  if (process.env.NODE_ENV)
    process.env.NODE_ENV = nodeEnvOf(process.env.NODE_ENV);
  return process.env;
}

/** Spells the names that libraries know as they expect them. A team's own names stay as typed. */
export function nodeEnvOf(typed: string): string {
  return spelledAs(['development', 'production', 'test'], typed.trim());
}
