import { BlockList, isIP } from 'node:net';
import type { Link } from './link.js';

const DEFAULT_PORTS: Record<string, string> = {
  'http:': '80',
  'https:': '443',
};

type Matcher = (host: string, port: string) => boolean;

/** Which proxy leads to a URL: `connection.proxy`, or else the environment's, read as curl does. */
export class ProxySettings {
  private readonly forHttp?: URL;
  private readonly forHttps?: URL;
  private readonly exempt: Matcher[] = [];

  /** Throws if a proxy is no URL. The error may hold the proxy's password. */
  constructor({ proxy, publicOnly }: Link) {
    if (proxy === false || publicOnly) return;
    this.forHttp = toUrl(proxy || variable('http_proxy'));
    this.forHttps = toUrl(proxy || variable('https_proxy')) ?? this.forHttp;
    if (!proxy)
      this.exempt = variable('no_proxy')
        .toLowerCase()
        .split(/[\s,]+/)
        .filter(Boolean)
        .map(toMatcher);
  }

  proxyFor(url: URL): URL | undefined {
    if (!this.forHttps) return undefined;
    const host = bare(url.hostname);
    const port = url.port || DEFAULT_PORTS[url.protocol];
    if (this.exempt.some((matches) => matches(host, port))) return undefined;
    return url.protocol === 'https:' ? this.forHttps : this.forHttp;
  }
}

/** The name in lower case wins. A variable that is empty counts as not set. */
function variable(name: string): string {
  // These variables belong to the host and not to the application, so they are not among its settings.
  // oxlint-disable-next-line node/no-process-env
  const { env } = process;
  return env[name]?.trim() || env[name.toUpperCase()]?.trim() || '';
}

function toUrl(proxy: string): URL | undefined {
  if (!proxy) return undefined;
  const url = new URL(proxy.includes('://') ? proxy : `http://${proxy}`);
  if (!/^(https?|socks5?):$/.test(url.protocol))
    throw new Error('The scheme of the proxy is not known');
  return url;
}

/** For one entry of `NO_PROXY`: `*`, a domain, an address or a range, perhaps with a port. */
function toMatcher(entry: string): Matcher {
  // The colons of a bare IPv6 address, such as ::1, mark no port.
  const [, name = entry, onlyPort] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  const matchesHost = hostMatcher(bare(name));
  return (host, port) => (!onlyPort || onlyPort === port) && matchesHost(host);
}

function hostMatcher(name: string): (host: string) => boolean {
  if (name === '*') return () => true;
  const [, address = name, bits] = /^(.*)\/(\d+)$/.exec(name) ?? [];
  if (!isIP(address)) {
    const domain = name.replace(/^\*?\./, '');
    return (host) =>
      !isIP(host) && (host === domain || host.endsWith(`.${domain}`));
  }
  const allBits = isIP(address) === 4 ? 32 : 128;
  const range = new BlockList();
  range.addSubnet(
    address,
    Math.min(Number(bits ?? allBits), allBits),
    familyOf(address),
  );
  return (host) => isIP(host) > 0 && range.check(host, familyOf(host));
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 4 ? 'ipv4' : 'ipv6';
}

/** Without the brackets of an IPv6 address, and without the dot that may end a name. */
function bare(host: string): string {
  return host.replace(/[[\]]|\.$/g, '');
}
