import fc from 'fast-check';
import { parseJson } from './json.js';

const SEEDED = { seed: 1, numRuns: 500 };

describe('parseJson', () => {
  it('gives each 64-bit integer exactly, and all else as JSON.parse does', () => {
    const awkward = fc.string({
      unit: fc.constantFrom('"', '\\', ':', '-', '12345678901234567890'),
    });
    const other = fc
      .oneof(
        fc.jsonValue(),
        awkward,
        fc.double({ min: -1e15, max: 1e15, noNaN: true }),
      )
      .map((value) => JSON.stringify(value))
      .filter((json) => !/[[:,]-?\d{16,}[,\]}]|^-?\d{16,}$/.test(json));
    const id = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 64n - 1n });
    fc.assert(
      fc.property(other, awkward, id, (json, key, id) => {
        const exact = Number.isSafeInteger(Number(id)) ? Number(id) : `${id}`;
        expect(
          parseJson(`[${json},{${JSON.stringify(key)}: ${id}},${json}]`),
        ).toEqual([JSON.parse(json), { [key]: exact }, JSON.parse(json)]);
      }),
      SEEDED,
    );
  });

  it('keeps a large floating-point number that is written out, and makes nothing valid', () => {
    expect(parseJson('[100000000000000000000,0.12345678901234566]')).toEqual([
      1e20, 0.12345678901234566,
    ]);
    expect(() => parseJson('{1234567890123456789:1}')).toThrow(/JSON/);
  });
});
