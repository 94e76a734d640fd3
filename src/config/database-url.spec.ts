import fc from 'fast-check';
import { addressOf } from '../common/index.js';
import { databaseUrlFaults } from './database-url.js';

describe('a database URL', () => {
  it.each([
    ['postgres://app:hunter22@db:5433/app', 'db:5433'],
    ['POSTGRESQL://app:hunter22@db/app', 'db'],
    ['pg://app:hunter22@[::1]:5433/app', '[::1]:5433'],
    ['postgres://app:100%@db/app', 'db'],
    ['postgres://app:hunter@22@db/app', 'db'],
    ['postgres://db/app?password=hunter@22&port=5433', 'db:5433'],
    ['postgres:///app?host=/var/run/postgresql', '/var/run/postgresql'],
    ['postgres://app:hunter22@/app?host=/cloudsql/a:b:c', '/cloudsql/a:b:c'],
    ['postgres://app:hunter22@%2Ftmp/app', '/tmp'],
    ['socket:/tmp?db=app', '/tmp'],
    ['socket://app:hunter22@/tmp?db=app', '/tmp'],
    ['/var/run/postgresql app', '/var/run/postgresql'],
    ['postgres:///app', 'the configured address'],
  ])('may be %s, which is shown as %s', (url, address) => {
    expect(databaseUrlFaults(url)).toEqual([]);
    expect(addressOf(url)).toBe(address);
  });

  it.each([
    ['mysql://app:hunter22@db/app', 'starts with postgres://'],
    ['jdbc:postgresql://db/app', 'starts with postgres://'],
    ['host=db password=hunter22', 'starts with postgres://'],
    ['postgres://app:hunter/22@db/app', 'percent-encoded'],
    ['postgres://app:22#hunter@db/app', 'percent-encoded'],
    ['postgres://db/app?password=hunter#22', 'percent-encoded'],
    ['postgres://app:hunter%ff@db/app', 'percent-encoded'],
    ['postgres://db/app?sslrootcert=/missing.pem', 'cannot be read (ENOENT)'],
    ['postgres://db/app?sslmode=verify-ca&uselibpqcompat=true', 'sslrootcert'],
  ])('may not be %s', (url, cause) => {
    const faults = databaseUrlFaults(url);
    expect(faults).toEqual([expect.stringContaining(cause)]);
    expect(faults[0] + addressOf(url)).not.toContain('hunter');
  });

  it('is never shown with a part of its password', () => {
    const password = fc.string({
      unit: fc.constantFrom(
        ...'7 Z \\ / ? # @ : % & ?host= [ ]'.split(' '),
        ' ',
      ),
    });
    const form = fc.constantFrom(
      'postgres://app:*@db:5432/app',
      'postgres://app:*@/app?host=/tmp',
      'socket://app:*@/tmp?db=app',
      'socket:app:*@/tmp',
      'redis://:*@db',
      'https://app:*@id.example/keys',
    );
    fc.assert(
      fc.property(form, password, (form, password) => {
        expect(addressOf(form.split('*').join(password))).not.toMatch(/7|z/i);
      }),
      { seed: 1, numRuns: 2000 },
    );
  });
});
