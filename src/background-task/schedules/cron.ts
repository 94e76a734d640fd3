import { CronExpressionParser, type CronExpression } from 'cron-parser';
import { messageOf } from '../../common/index.js';

// A cron expression is about readings: the date and time that a zone's clocks show. Around a change of
// the clocks, cron-parser's own answers for a zone repeat, skip or fail. So the parser is asked only for
// the next reading, as if the zone were UTC, and this file turns that reading into a time.

const DAY_MS = 86_400_000;
/** No zone changes its clocks by more. */
const MAX_SHIFT_MS = 3 * 3_600_000;

const formats = new Map<string, Intl.DateTimeFormat>();

/** Why a cron expression or its time zone cannot be used, or `undefined` if they can. */
export function cronFault(cron: string, timeZone = 'UTC'): string | undefined {
  if (![5, 6].includes(cron.trim().split(/\s+/).length))
    return 'it needs five or six fields';
  try {
    cronAfter(Date.now(), cron, timeZone, '');
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/**
 * The first time later than `time` that the expression means. If the clocks jump over a reading, its tick
 * is late by the length of the jump. A reading that they show twice counts once, unless the expression is
 * for every hour.
 */
export function cronAfter(
  time: number,
  cron: string,
  zone: string,
  seed: string,
): number {
  const readingsAfter = (offset: number): CronExpression =>
    CronExpressionParser.parse(cron, {
      tz: 'UTC',
      hashSeed: `:${seed}`,
      currentDate: time + offset,
    });
  const [earlier, present, later] = [-MAX_SHIFT_MS, 0, MAX_SHIFT_MS].map(
    (shift) => offsetAt(time + shift, zone),
  );
  const readings = readingsAfter(Math.min(earlier, present));

  let repeat = Infinity;
  if (earlier > later && readings.fields.hour.values.length === 24) {
    const next = readingsAfter(later).next().getTime() - later;
    if (offsetAt(next, zone) === later) repeat = next;
    if (present === later && repeat === next) return repeat;
  }
  for (;;) {
    const next = firstTimeOf(readings.next().getTime(), zone);
    if (next > time) return Math.min(next, repeat);
  }
}

function firstTimeOf(reading: number, zone: string): number {
  const [before, after] = [-DAY_MS, DAY_MS].map((shift) =>
    offsetAt(reading + shift, zone),
  );
  const fits = (offset: number): boolean =>
    offsetAt(reading - offset, zone) === offset;
  return (
    reading -
    (before === after || fits(before) || !fits(after) ? before : after)
  );
}

/** How many milliseconds the zone is ahead of UTC. Throws for an unknown zone. */
function offsetAt(time: number, timeZone: string): number {
  // A zone's name is valid in any mix of cases. Lower case keeps the cache to one entry for each zone.
  const name = timeZone.toLowerCase();
  const format =
    formats.get(name) ??
    new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
  formats.set(name, format);
  const [, sign = '+', hours = 0, minutes = 0] =
    /GMT([+-])(\d+):(\d+)/.exec(format.format(time)) ?? [];
  return Number(`${sign}1`) * (Number(hours) * 60 + Number(minutes)) * 60_000;
}
