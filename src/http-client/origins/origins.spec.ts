import { allows } from './allowed-origins.js';
import { isPublicAddress } from './public-address.js';

const words = (text: string) => text.trim().split(/\s+/);

describe('isPublicAddress', () => {
  const special = words(`
    0.0.0.0 10.0.0.1 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 127.9.9.9 169.254.0.1
    172.16.0.0 172.31.255.255 192.0.0.1 192.168.1.1 198.19.0.1 203.0.113.1 224.0.0.1 255.255.255.255`);
  const ordinary = words(`
    1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255`);
  const inEveryForm = (address: string) =>
    ['', '::ffff:', '64:ff9b::'].map((prefix) => prefix + address);

  it('knows the ranges of IPv4, also inside an IPv6 address', () => {
    expect(special.flatMap(inEveryForm).filter(isPublicAddress)).toEqual([]);
    expect(
      ordinary.flatMap(inEveryForm).filter((one) => !isPublicAddress(one)),
    ).toEqual([]);
  });

  it('takes only global unicast IPv6 addresses, and nothing that is no address', () => {
    const refused = words(`
      :: ::1 ::7f00:1 ::ffff:7f00:1 fe80::1 fe80::1%eth0 fc00::1 fd12::1 fec0::1 ff02::1 100::1
      2001::1 2001:db8::1 2002:7f00:1:: 64:ff9b:1::1 localhost 2130706433`);
    expect(refused.filter(isPublicAddress)).toEqual([]);
    expect(['2001:200::', '2a00::1'].map(isPublicAddress)).toEqual([
      true,
      true,
    ]);
  });
});

describe('a list of origins', () => {
  const list = ['https://*.crm.example', 'http://API.example:8080'];
  const isAllowed = (url: string) => allows(list, new URL(url));

  it('allows its own, with any subdomain for a star', () => {
    const urls = words(
      'https://a.crm.example/v1 https://a.B.crm.example:443 http://api.example:8080',
    );
    expect(urls.filter(isAllowed)).toEqual(urls);
  });

  it('allows none that only looks like one', () => {
    const urls = words(`
      https://crm.example https://evilcrm.example https://a.crm.example.evil.example http://a.crm.example
      https://a.crm.example:8443 https://evil.example/.crm.example http://api.example http://a.api.example:8080`);
    expect(urls.filter(isAllowed)).toEqual([]);
  });
});
