import fc from 'fast-check';
import { nextLink } from './link-header.js';

const SEEDED = { seed: 1, numRuns: 500 };
const textOf = (...units: string[]) =>
  fc.string({ unit: fc.constantFrom(...units), maxLength: 6 });

describe('nextLink', () => {
  it('finds the next link among any others, whatever their parameters quote', () => {
    const space = textOf(' ', '\t');
    const title = textOf(
      '; rel=next',
      ',',
      '<',
      '>',
      '</x>',
      '\\"',
      '\\\\',
      ' ',
    ).map((text) => `title="${text}"`);
    const linkWith = (...relations: string[]) =>
      fc
        .tuple(
          textOf(...'/a?=&;,"'.split('')),
          fc.constantFrom(...relations),
          title,
          title,
          space,
        )
        .map(([target, relation, before, after, gap]) => ({
          target,
          text: [`<${target}>`, before, relation, 'flag', after].join(
            `${gap};${gap}`,
          ),
        }));
    const next = linkWith(
      'rel=next',
      'REL = "Next"',
      'rel="last next"',
      'rel=next; rel=prev',
    );
    const others = fc.array(
      linkWith(
        'rel=prev',
        'rel="next-archive"',
        'xrel=next',
        'rel=prev; rel=next',
        'rel=next; anchor="#a"',
      ),
    );
    const header = (links: { text: string }[]) =>
      links.map(({ text }) => text).join(', ');
    fc.assert(
      fc.property(others, next, others, (before, next, after) => {
        expect(nextLink(header([...before, next, ...after]))).toBe(next.target);
        expect(nextLink(header([...before, ...after]))).toBeUndefined();
      }),
      SEEDED,
    );
  });
});
