// Numbers and times as words.
import { now } from './api.js';

export const number = (value) => value.toLocaleString('en');

export const plural = (count, noun) =>
  `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

export const sum = (items, field) =>
  items.reduce((total, item) => total + item[field], 0);

/** Such as "250 ms" or "1.5 s". From a minute up it gives the two largest units, as in "2 h 5 min". */
export function duration(ms) {
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 59_950) return `${Number((ms / 1000).toFixed(1))} s`;
  const seconds = Math.round(ms / 1000);
  const parts = [
    [Math.floor(seconds / 86_400), 'd'],
    [Math.floor(seconds / 3600) % 24, 'h'],
    [Math.floor(seconds / 60) % 60, 'min'],
    [seconds % 60, 's'],
  ];
  const first = parts.findIndex(([count]) => count);
  return parts
    .slice(first, first + 2)
    .filter(([count]) => count)
    .flat()
    .join(' ');
}

export function relative(time) {
  const ms = new Date(time) - now();
  const unitMs = Math.abs(ms) < 60_000 ? 1000 : 60_000;
  const rounded = Math.floor(Math.abs(ms) / unitMs) * unitMs;
  if (rounded === 0) return 'just now';
  return ms < 0 ? `${duration(rounded)} ago` : `in ${duration(rounded)}`;
}

export const clock = (time, timeStyle = 'medium') =>
  new Date(time).toLocaleTimeString([], { timeStyle, hourCycle: 'h23' });

export const preciseClock = (time) =>
  new Date(time).toLocaleTimeString([], {
    hour: '2-digit',
    minute: '2-digit',
    second: '2-digit',
    fractionalSecondDigits: 3,
    hourCycle: 'h23',
  });

export const dateTime = (time) =>
  new Date(time).toLocaleString([], {
    dateStyle: 'medium',
    timeStyle: 'long',
    hourCycle: 'h23',
  });
