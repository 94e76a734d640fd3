import { hash, timingSafeEqual } from 'node:crypto';
import { StartupError, type OperatorRoles } from '../common/index.js';
import type { Identity } from './identity.js';

const ENTRY = /^([^\s:]{1,128}):([^:]*:.+)$/;
const HASHED = 'sha256:';

interface ApiKey {
  digest: Buffer;
  identity: Identity;
}

/** Reads `subject:role:key` entries. Any part of a mistyped entry may be a key, so a fault gives only the entry's position. */
export function parseApiKeys(
  entries: readonly string[],
  { operatorRole, viewerRole }: OperatorRoles = {},
): {
  keys: ApiKey[];
  faults: string[];
} {
  const roles = [
    ...new Set(['user', operatorRole, viewerRole, 'admin']),
  ].filter((role) => role !== undefined);
  const keys: ApiKey[] = [];
  const faults: string[] = [];
  for (const [index, entry] of entries.entries()) {
    const key = parseEntry(entry, roles);
    if (typeof key === 'string') faults.push(`entry ${index + 1} ${key}`);
    else if (keys.some(({ digest }) => digest.equals(key.digest)))
      faults.push(`entry ${index + 1} repeats an earlier key`);
    else keys.push(key);
  }
  return { keys, faults };
}

function parseEntry(entry: string, roles: string[]): ApiKey | string {
  const [, subject, roleAndKey] = ENTRY.exec(entry) ?? [];
  if (!roleAndKey) return 'must have the form subject:role:key';
  // A role may itself hold a colon. Of `tasks` and `tasks:read`, the longer one that fits is meant.
  const role = roles
    .toSorted((a, b) => b.length - a.length)
    .find((each) =>
      roleAndKey.toLowerCase().startsWith(`${each.toLowerCase()}:`),
    );
  if (!role) return `must have the role ${roles.join(' or ')}`;
  const key = roleAndKey.slice(role.length + 1);
  if (!/^[!-~]+$/.test(key))
    return 'must have a key of ASCII characters without spaces';
  const hex = key.toLowerCase().startsWith(HASHED)
    ? key.slice(HASHED.length)
    : hash('sha256', key);
  if (!/^[\da-f]{64}$/i.test(hex))
    return `must have 64 hexadecimal digits after "${HASHED}"`;
  return {
    digest: Buffer.from(hex, 'hex'),
    identity: { subject, roles: [role] },
  };
}

/** The configured keys, held as digests. */
export class ApiKeys {
  private readonly keys: ApiKey[];

  constructor(entries: readonly string[], roles?: OperatorRoles) {
    const { keys, faults } = parseApiKeys(entries, roles);
    if (faults.length > 0)
      throw new StartupError(`AuthModule's apiKeys: ${faults.join('; ')}`);
    this.keys = keys;
  }

  /**
   * Compares the presented key with every configured key, so that the time taken reveals nothing about
   * them.
   */
  identify(presented: string): Identity | undefined {
    const digest = hash('sha256', presented, 'buffer');
    return this.keys.filter((key) => timingSafeEqual(key.digest, digest))[0]
      ?.identity;
  }
}
