/** The roles that reach the console, the operator's routes and other callers' tasks. */
export interface OperatorRoles {
  /** May read and change every tenant's tasks. `admin` by default. */
  operatorRole?: string;
  /** May read all that an operator reads, and change nothing. By default there is none. */
  viewerRole?: string;
}

export const DEFAULT_OPERATOR_ROLE = 'admin';

/** Why `role` cannot be the operator's or the viewer's role. Each fault completes "NAME ...". */
export function roleFaults(
  role: string | undefined,
  otherRole?: string,
): string[] {
  if (role === undefined) return [];
  if (role.trim() === '') return ['must not be empty'];
  if (role !== role.trim() || /[\p{Cc},]/u.test(role))
    return ['must be the name of one role, without commas or spaces around it'];
  // API_KEYS takes a role in any case, so it could not tell "Ops" from "ops".
  if (role.toLowerCase() === 'user')
    return [
      `must not be "user", which would open every tenant's tasks to ordinary callers`,
    ];
  if (role.toLowerCase() === otherRole?.toLowerCase())
    return [`must differ from the operator's role, "${otherRole}"`];
  return [];
}
