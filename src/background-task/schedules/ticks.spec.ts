import fc from 'fast-check';
import { tickAfter } from './ticks.js';

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;

/** The ticks of three days, when each is taken `lateMs` after its time. */
function walk(cron: string, timeZone: string, from: string, lateMs: number) {
  const ticks = [];
  const rule = { cron, timeZone };
  for (let time = Date.parse(from); ; time += lateMs) {
    time = tickAfter({ at: time, rule, seed: 'sample' }, time);
    if (time >= Date.parse(from) + 3 * DAY) return ticks;
    ticks.push(time);
  }
}

// Noon before the night on which the clocks change.
const NIGHTS = [
  ['Europe/Oslo', '2027-10-30T10:00Z'],
  ['Europe/Oslo', '2027-03-27T11:00Z'],
  ['America/New_York', '2027-11-06T16:00Z'],
  ['America/New_York', '2027-03-13T17:00Z'],
  ['America/Santiago', '2027-04-03T15:00Z'],
  ['America/Santiago', '2027-09-04T16:00Z'],
  ['Australia/Lord_Howe', '2027-04-03T01:00Z'],
  ['Australia/Lord_Howe', '2027-10-02T01:30Z'],
];

it.each(NIGHTS)(
  'fires a daily tick once a day in %s from %s, however late it is taken',
  (zone, from) => {
    const hour = fc.constantFrom(23, 0, 1, 2, 3);
    const property = fc.property(
      fc.nat(59),
      hour,
      fc.nat(200),
      (minute, hours, late) => {
        const cron = `${minute} ${hours} * * *`;
        const ticks = walk(cron, zone, from, late * MINUTE);
        expect(ticks).toHaveLength(3);
        expect(ticks).toEqual(walk(cron, zone, from, 0));
      },
    );
    fc.assert(property, { seed: 1, numRuns: 30 });
  },
);

it('keeps an hourly schedule going through a change of the clocks', () => {
  for (const [zone, from] of NIGHTS.slice(0, 6))
    expect(walk('30 * * * *', zone, from, MINUTE)).toHaveLength(72);
});

it('draws H once for a schedule', () => {
  const ticks = walk('H H * * *', 'UTC', '2027-01-01T00:00Z', MINUTE);
  expect(ticks.map((tick) => tick - ticks[0])).toEqual([0, DAY, 2 * DAY]);
});

it('keeps an interval in step, and makes the ticks that were missed one', () => {
  expect(tickAfter({ at: 1000, rule: { everyMs: 300 }, seed: '' }, 1950)).toBe(
    2200,
  );
});
