import type { JobJson, RepeatOptions } from 'bullmq';
import { fieldOf } from '../../common/index.js';
import {
  demand,
  isWholeNumber,
  MAX_DELAY_MS,
} from '../enqueue/option-checks.js';
import type { TaskJob, Tick } from '../storage/envelope.js';
import type { ScheduleRule } from '../task.decorator.js';
import { cronAfter, cronFault } from './cron.js';

const MAX_CRON_LENGTH = 500;

/** The rule of a schedule, with its defaults and nothing else. Throws the 400 that names a fault. */
export function toRule(schedule: ScheduleRule): ScheduleRule {
  const [cron, timeZone, everyMs] = ['cron', 'timeZone', 'everyMs'].map(
    (name) => fieldOf(schedule, name),
  );
  demand(
    (cron === undefined) !== (everyMs === undefined),
    'A schedule needs either cron or everyMs',
  );
  if (cron === undefined) {
    demand(
      isWholeNumber(everyMs, 100, MAX_DELAY_MS),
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

/** The first tick later than `time`. For `everyMs`, that is `at` plus a whole number of intervals. */
export function tickAfter({ at, rule, seed }: Tick, time: number): number {
  if ('everyMs' in rule)
    return (
      at +
      (Math.floor(Math.max(0, time - at) / rule.everyMs) + 1) * rule.everyMs
    );
  return cronAfter(time, rule.cron, rule.timeZone ?? 'UTC', seed);
}

/** When a new schedule first fires. An interval begins at once. */
export function firstTick(rule: ScheduleRule, seed: string): number {
  const at = Date.now();
  return 'cron' in rule ? tickAfter({ at, rule, seed }, at) : at;
}

/** `tickAfter` in the form that BullMQ asks for. It serves the job schedulers of earlier releases until they are moved. */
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
  const { repeat }: JobJson['opts'] & { repeat?: RepeatOptions } = opts;
  if (!repeat) return data.tick;
  // A tick of an earlier release's job scheduler has its time in its id.
  const { pattern: cron, tz: timeZone, every = 0 } = repeat;
  return {
    at: Number(id.slice(id.lastIndexOf(':') + 1)),
    rule: cron ? { cron, timeZone } : { everyMs: Number(every) },
    seed: name,
  };
}
