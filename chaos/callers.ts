export const ADMIN = 'operator';

/** Each of these names is also that caller's API key. */
export const KEY_CALLERS = namesOf('user', 8);

/** Each of these is signed in by a session that the application reads from its database. */
export const SESSION_CALLERS = namesOf('member', 200);

export function credentialsOf(subject: string): Record<string, string> {
  return SESSION_CALLERS.includes(subject)
    ? { 'x-session': sessionOf(subject) }
    : { 'x-api-key': subject };
}

export function sessionOf(subject: string): string {
  return `session-of-${subject}`;
}

function namesOf(prefix: string, length: number): string[] {
  return Array.from({ length }, (_, index) => `${prefix}${index}`);
}
