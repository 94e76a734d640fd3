import { existsSync, readFileSync } from 'node:fs';
import * as os from 'node:os';
import { join } from 'node:path';
import { percentile } from '../shared/load.js';
import { BENCH, ROOT } from './workspace.js';

const COLUMNS = [
  'Work',
  'Measured',
  'Against',
  'Ratio',
  'Target',
  'Met',
  'Also',
];
export const TABLE_HEAD = [line(COLUMNS), line(COLUMNS.map(() => '---'))];

/** One line for each of the row's figures. The first contender is held against the second. */
export function tableLines(row, rounds) {
  return row.figures.map(
    ({ key, title, unit, atLeast, atMost, within, notBelow }) => {
      const [subject, baseline, ...others] = Object.keys(rounds[0]).map(
        (name) => {
          const values = rounds.map((round) => round[name][key]);
          const median = percentile(values, 50);
          const range =
            values.length > 1
              ? ` (${format(Math.min(...values))}–${format(Math.max(...values))})`
              : '';
          return {
            median,
            least: Math.min(...values),
            most: Math.max(...values),
            text: `${name}: ${format(median)} ${unit}${range}`,
          };
        },
      );
      if (within || notBelow) {
        const isMet = within
          ? subject.most <= within
          : subject.least >= notBelow;
        const met = isMet ? 'yes' : '**no**';
        const target = `${within ? '≤' : '≥'} ${format(within ?? notBelow)} ${unit}`;
        return line([
          title,
          subject.text,
          baseline?.text ?? '',
          '',
          target,
          met,
          '',
        ]);
      }
      const ratio = subject.median / baseline.median;
      const target = atLeast ? `≥ ${atLeast}x` : atMost ? `≤ ${atMost}x` : '';
      const met = ratio >= (atLeast ?? 0) && ratio <= (atMost ?? Infinity);
      return line([
        title,
        subject.text,
        baseline.text,
        `${ratio.toFixed(2)}x`,
        target,
        target && (met ? 'yes' : '**no**'),
        others.map(({ text }) => text).join('; '),
      ]);
    },
  );
}

export function describeMachine({ postgres, redis }) {
  const software = [
    `Node ${process.versions.node}`,
    postgres.description,
    redis?.description,
    ...versionsIn(ROOT, ['@nestjs/core', 'bullmq', 'pg', 'axios', 'undici']),
    ...versionsIn(BENCH, ['got', 'graphile-worker', 'pg-boss']),
  ];
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB`;
  return [
    `${os.availableParallelism()} cores of ${os.cpus()[0]?.model}, ${memory}, ${os.type()} ${os.release()} ${os.arch()}, shared by all processes.`,
    `${software.filter(Boolean).join(', ')}.`,
  ];
}

function versionsIn(folder, names) {
  return names.map((name) => {
    const path = join(folder, 'node_modules', name, 'package.json');
    return (
      existsSync(path) &&
      `${name} ${JSON.parse(readFileSync(path, 'utf8')).version}`
    );
  });
}

function format(value) {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

function line(cells) {
  return `| ${cells.join(' | ')} |`;
}
