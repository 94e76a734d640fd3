import dns from 'node:dns';
import { BlockList, isIP, type LookupFunction } from 'node:net';
import { buildConnector, errors } from 'undici';

// What IANA's special-purpose registries do not call globally reachable, and multicast.
const SPECIAL_V4 = [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.0.2.0/24',
  '192.88.99.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '198.51.100.0/24',
  '203.0.113.0/24',
  '224.0.0.0/3',
];
const SPECIAL_V6 = ['2001::/23', '2001:db8::/32', '2002::/16', '3fff::/20'];
/**
 * The prefixes of IPv6 addresses that embed an IPv4 address and lead to it: IPv4-mapped and NAT64.
 */
const CARRIERS = ['::ffff:', '64:ff9b::'];

/** Loopback, link-local and unique local IPv6 addresses all lie outside these. */
const global = listOf(['2000::/3', ...carried('0.0.0.0/0')]);
const special = listOf([...SPECIAL_V6, ...SPECIAL_V4.flatMap(carried)]);

/** Whether an IP address is on the public internet. Anything that is no address is not. */
export function isPublicAddress(address: string): boolean {
  const family = isIP(address);
  if (family === 0) return false;
  const asV6 = family === 4 ? `::ffff:${address}` : address;
  return global.check(asV6, 'ipv6') && !special.check(asV6, 'ipv6');
}

/**
 * Connects to public addresses only. It checks the same DNS answer that the socket then uses, so a
 * host cannot pass the check with one address and connect to another.
 */
export function publicConnector(
  options: buildConnector.BuildOptions,
): buildConnector.connector {
  const connect = buildConnector({ ...options, lookup });
  return (target, done) =>
    // Node does not call `lookup` for a host that is an IP address, so check that case here.
    isIP(target.hostname) && !isPublicAddress(target.hostname)
      ? queueMicrotask(() => done(notPublic(), null))
      : connect(target, done);
}

const lookup: LookupFunction = (hostname, options, done) =>
  dns.lookup(hostname, { ...options, all: true }, (error, found) => {
    if (error) done(error, []);
    else if (!found.every(({ address }) => isPublicAddress(address)))
      done(notPublic(), []);
    else if (options.all) done(null, found);
    else done(null, found[0].address, found[0].family);
  });

/** The error leaves out the address, because whoever chose the URL may get to read the error. */
function notPublic(): Error {
  return new errors.InvalidArgumentError("its host's address is not public");
}

function carried(range: string): string[] {
  const [address, bits] = range.split('/');
  return CARRIERS.map((prefix) => `${prefix}${address}/${96 + Number(bits)}`);
}

function listOf(ranges: string[]): BlockList {
  const list = new BlockList();
  for (const [address, bits] of ranges.map((range) => range.split('/')))
    list.addSubnet(address, Number(bits), 'ipv6');
  return list;
}
