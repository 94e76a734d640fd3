import { BlockList, isIPv6 } from 'node:net';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** Whether a host name or address can only mean this machine. */
export function isLoopback(host: string): boolean {
  return (
    /^([\w-]+\.)*localhost$/i.test(host) ||
    LOOPBACK.check(host, isIPv6(host) ? 'ipv6' : 'ipv4')
  );
}

/** `isLoopback` for a host as headers write it: `localhost:3000`, `[::1]:3000` or a bare `::1`. */
export function namesLoopback(host: string): boolean {
  if (isIPv6(host)) return isLoopback(host);
  // RFC 7239 lets a proxy hide the port behind a name that starts with "_".
  const name = host.replace(/:(\d+|_[\w.-]+)$/, '');
  return isLoopback(name.replace(/^\[(.*)\]$/, '$1'));
}
