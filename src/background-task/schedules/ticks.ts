import type { RepeatOptions } from 'bullmq';
import { CronExpressionParser } from 'cron-parser';
import { messageOf } from '../../common/index.js';
import { demand, MAX_DELAY_MS } from '../enqueue/option-checks.js';
import type { TaskJob, Tick } from '../storage/envelope.js';
import type { ScheduleRule } from '../task.decorator.js';

const MAX_CRON_LENGTH = 500;
/** No time zone sets its clocks back by more. */
const MAX_SHIFT_MS = 3 * 3_600_000;

/** Why a cron expression or its time zone cannot be used, or `undefined` if they can. */
export function cronFault(cron: string, timeZone = 'UTC'): string | undefined {
  if (![5, 6].includes(cron.trim().split(/\s+/).length))
    return 'it needs five or six fields';
  try {
    offsetAt(0, timeZone);
    CronExpressionParser.parse(cron, { tz: timeZone }).next();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** The rule of a schedule, with its defaults and nothing else. Throws the 400 that names a fault. */
export function toRule(schedule: ScheduleRule): ScheduleRule {
  const { cron, timeZone, everyMs } = Object(schedule);
  demand(
    (cron === undefined) !== (everyMs === undefined),
    'A schedule needs either cron or everyMs',
  );
  if (cron === undefined) {
    demand(
      Number.isInteger(everyMs) && everyMs >= 100 && everyMs <= MAX_DELAY_MS,
      'everyMs must be a whole number from 100, within ten years',
    );
    return { everyMs };
  }
  demand(
    typeof cron === 'string' && cron.length <= MAX_CRON_LENGTH,
    `cron must be a text of at most ${MAX_CRON_LENGTH} characters`,
  );
  const zone = timeZone ?? 'UTC';
  demand(
    typeof zone === 'string' && !cronFault('* * * * *', zone),
    `timeZone ${JSON.stringify(zone).slice(0, 100)} is not a time zone, such as "Europe/Oslo"`,
  );
  const fault = cronFault(cron, zone);
  demand(!fault, `The cron ${JSON.stringify(cron)} is not valid: ${fault}`);
  return { cron, timeZone: zone };
}

/**
 * The first tick later than `time`. An interval keeps step with the tick at `at`. A cron's `H` is
 * drawn from the `seed`, so that it stays the same.
 */
export function tickAfter({ at, rule, seed }: Tick, time: number): number {
  if ('everyMs' in rule)
    return (
      at +
      (Math.floor(Math.max(0, time - at) / rule.everyMs) + 1) * rule.everyMs
    );
  const { cron, timeZone: tz = 'UTC' } = rule;
  const ticks = CronExpressionParser.parse(cron, {
    tz,
    hashSeed: seed,
    currentDate: time,
  });
  // When clocks go back, an hour comes twice. Only a schedule for every hour means both.
  const hourly = ticks.fields.hour.values.length === 24;
  for (;;) {
    const next = ticks.next().getTime();
    if (next > time && (hourly || !isSecondTime(next, tz))) return next;
  }
}

/** `tickAfter` as BullMQ asks for it. */
export function repeatStrategy(
  time: number,
  { pattern = '', tz }: RepeatOptions,
  name = '',
): number {
  const rule = { cron: pattern, timeZone: tz };
  return tickAfter({ at: time, rule, seed: name }, time);
}

/** The tick that a job is for, if a schedule made it. */
export function tickOf({
  id = '',
  name,
  data,
  opts,
}: TaskJob): Tick | undefined {
  const { repeat }: { repeat?: RepeatOptions } = Object(opts);
  if (!repeat) return data.tick;
  const { pattern: cron, tz: timeZone, every = 0 } = repeat;
  return {
    at: Number(id.slice(id.lastIndexOf(':') + 1)),
    rule: cron ? { cron, timeZone } : { everyMs: Number(every) },
    seed: name,
  };
}

/** Whether the zone's clocks showed this time once before. */
function isSecondTime(time: number, timeZone: string): boolean {
  const before = offsetAt(time - MAX_SHIFT_MS, timeZone);
  const shift = before - offsetAt(time, timeZone);
  return shift > 0 && offsetAt(time - shift, timeZone) === before;
}

const formats = new Map<string, Intl.DateTimeFormat>();

/** How many milliseconds the zone is ahead of UTC. Throws for an unknown zone. */
function offsetAt(time: number, timeZone: string): number {
  // Names count in any case, so this has at most one entry for each zone.
  const name = timeZone.toLowerCase();
  const format =
    formats.get(name) ??
    new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
  formats.set(name, format);
  const [, sign = '+', hours = 0, minutes = 0] =
    /GMT([+-])(\d+):(\d+)/.exec(format.format(time)) ?? [];
  return Number(`${sign}1`) * (Number(hours) * 60 + Number(minutes)) * 60_000;
}
