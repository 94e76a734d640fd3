/**
 * `public`: any host whose address is on the public internet. A list holds origins such as
 * `https://api.example.com:8443`, where a leading `*.` stands for any subdomain.
 */
export type Origins = 'public' | 'any' | readonly string[];

const PATTERN = /^https?:\/\/(\*\.)?[^*/?#@\\]+\/?$/i;

export function isValidOrigins(origins: Origins): boolean {
  if (typeof origins === 'string')
    return origins === 'public' || origins === 'any';
  return (
    Array.isArray(origins) &&
    origins.every((one) => PATTERN.test(one) && URL.canParse(one))
  );
}

/**
 * Whether `origins` allows the URL. `'public'` passes every URL here, because the address is
 * checked when the connection is made.
 */
export function allows(
  origins: Origins,
  { protocol, hostname, port }: URL,
): boolean {
  if (typeof origins === 'string') return true;
  return origins.some((pattern) => {
    const allowed = new URL(pattern);
    const matches = allowed.hostname.startsWith('*.')
      ? hostname.endsWith(allowed.hostname.slice(1))
      : hostname === allowed.hostname;
    return matches && protocol === allowed.protocol && port === allowed.port;
  });
}
