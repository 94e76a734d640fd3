import type { IncomingHttpHeaders } from 'node:http';
import { namesLoopback } from './loopback.js';

/** What a proxy says in one header: who called, for which host, or who the proxy itself is. */
interface Claim {
  header: string;
  /** A parameter of RFC 7239: `for`, `host`, `by`, or one that names no machine. */
  parameter: string;
  value: string;
}

/**
 * The names of forwarding headers, by the parameter of `Forwarded` that they stand for. For example,
 * `X-Real-IP: 10.0.0.1` means `for=10.0.0.1`.
 */
const HEADERS = Object.entries({
  for: /(forwarded(-for)?|(real|client|connecting)-ip(v6)?|external-address)$/,
  host: /(forwarded|original)-host$/,
  by: /forwarded-(server|by)$/,
});

/**
 * The header, if any, in which a proxy names another machine. `unknown` and obfuscated names count
 * as other machines. Every entry of a list counts, since a caller can write the first ones itself.
 */
export function foreignForwarding(
  headers: IncomingHttpHeaders,
): string | undefined {
  const claims = Object.entries(headers).flatMap(([header, text]) =>
    claimsOf(header, String(text)),
  );
  // A proxy on this machine may give the machine's public name as `by`. So `by` is checked only when
  // no header says who the caller is.
  const telling = claims.some(({ parameter }) => parameter === 'for')
    ? ['for', 'host']
    : ['by', 'host'];
  return claims.find(
    ({ parameter, value }) =>
      telling.includes(parameter) && !namesLoopback(value),
  )?.header;
}

/**
 * Parses one header, more loosely than RFC 7239 does. Proxies leave out the quotes around ports and
 * IPv6 addresses, and a quote that a caller left open must not hide what the proxy added after it.
 */
function claimsOf(header: string, text: string): Claim[] {
  const [implied] = HEADERS.find(([, name]) => name.test(header)) ?? [];
  if (!implied) return [];
  return text
    .split(/[,;]/)
    .map((entry) => entry.replaceAll('"', '').trim())
    .filter(Boolean)
    .map((entry) => {
      const [, parameter = implied, value = entry] =
        /^([\w-]+)\s*=\s*(.*)$/.exec(entry) ?? [];
      return { header, parameter: parameter.toLowerCase(), value };
    });
}
