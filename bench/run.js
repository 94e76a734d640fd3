// Compares the starter, with its defaults on, against what a Nest user would write otherwise.
//
//   npm run bench                  every row, as a Markdown table on stdout
//   npm run bench -- enqueue http  only the rows whose name contains one of these words
//     --rounds N   rounds for each row: by default 3, and 1 for the sync and heap rows
//     --profile    writes the starter's last round to bench/profiles/. It slows the starter down
//     --quick      one round of small counts, to see that the rows work. Its figures mean nothing
//
// rows/ says what is measured. The contenders in starter/, stock/ and peers/ each run in a process
// of their own, as do servers/, PostgreSQL and Redis. Rows that need redis-server are skipped
// without it. A missed target is only reported; work that was not done fails the run.
import { parseArgs } from 'node:util';
import { cleanUp, cleaningUp } from './harness/cleanup.js';
import { Lab } from './harness/lab.js';
import { describeMachine, TABLE_HEAD, tableLines } from './harness/report.js';
import { startPostgres, startRedis } from './harness/servers.js';
import { compile } from './harness/workspace.js';
import { clientRows } from './rows/clients.js';
import { consoleRows } from './rows/console.js';
import { growthRows } from './rows/growth.js';
import { httpRows } from './rows/http.js';
import { backlogRows } from './rows/backlog.js';
import { overheadRows } from './rows/overhead.js';
import { stepRows } from './rows/steps.js';
import { taskRows } from './rows/tasks.js';
import { upkeepRows } from './rows/upkeep.js';
import { waitingRows } from './rows/waiting.js';

const ROWS = [
  ...httpRows,
  ...clientRows,
  ...taskRows,
  ...waitingRows,
  ...stepRows,
  ...backlogRows,
  ...consoleRows,
  ...upkeepRows,
  ...growthRows,
  ...overheadRows,
];

const { values: options, positionals: words } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string' },
    profile: { type: 'boolean' },
    quick: { type: 'boolean' },
  },
});
const rows = ROWS.filter(({ name, onlyByName }) =>
  onlyByName
    ? words.includes(name)
    : words.length === 0 || words.some((word) => name.includes(word)),
);
if (rows.length === 0)
  refuse(
    `No row matches. The rows are: ${ROWS.map(({ name }) => name).join(', ')}.`,
  );
if (!/^[1-9]\d*$/.test(options.rounds ?? '1'))
  refuse('--rounds must be a whole number from 1.');

try {
  const folder = await compile();
  const servers = {
    postgres: await startPostgres(folder),
    redis: await startRedis(folder),
  };
  const lines = [];
  const notes = new Set();
  for (const row of rows) {
    const obstacle =
      row.backend === 'redis' && !servers.redis
        ? 'redis-server is not on the PATH'
        : row.obstacle;
    if (obstacle) {
      notes.add(`Skipped ${row.name}: ${obstacle}.`);
      continue;
    }
    try {
      const lab = new Lab(row, folder, servers, options);
      lines.push(...tableLines(row, await cleaningUp(() => measure(row, lab))));
      if (row.note) notes.add(row.note);
    } catch (error) {
      console.error(error);
      notes.add(`${row.name} FAILED: ${error.message.split('\n')[0]}`);
      process.exitCode = 1;
    }
  }
  notes.add(
    "Each figure is the median of its rounds, with their range. The ratio is the first contender's over the second's.",
  );
  if (options.quick)
    notes.add(
      '--quick: the counts are a twentieth of those named, and the figures mean nothing.',
    );
  if (options.profile)
    notes.add('--profile: the profiler slowed the starter down.');
  const list = [...describeMachine(servers), ...notes].map(
    (note) => `- ${note}`,
  );
  console.log(['', ...TABLE_HEAD, ...lines, '', ...list].join('\n'));
} finally {
  await cleanUp();
}

/** A row's `start` returns a function that runs one round and gives each contender's figures. */
async function measure(row, lab) {
  const startedAt = Date.now();
  const count = Number(
    options.rounds ?? (options.quick ? 1 : (row.rounds ?? 3)),
  );
  process.stderr.write(`${row.name} `);
  const round = await row.start(lab);
  const rounds = [];
  while (rounds.length < count) {
    rounds.push(await round(rounds.length));
    process.stderr.write('.');
  }
  console.error(` ${Math.round((Date.now() - startedAt) / 1000)} s`);
  return rounds;
}

function refuse(message) {
  console.error(message);
  process.exit(2);
}
