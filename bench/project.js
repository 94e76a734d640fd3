// Measures a project that `npm run new` made beside a clone, and prints a Markdown table.
//
//   node bench/project.js [rounds]    5 rounds by default, after one that warms up and is not counted
//
// The sides take turns within each round, so that other load on the machine hits both alike.
// The clone is a copy of this repository that shares its node_modules.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { tmpdir } from 'node:os';
import { cleaningUp, defer } from './harness/cleanup.js';
import { ROOT } from './harness/workspace.js';
import { percentile } from './shared/load.js';

const rounds = Number(process.argv[2] ?? 5);
if (!Number.isInteger(rounds) || rounds < 1)
  throw new Error('Usage: node bench/project.js [rounds]');

await cleaningUp(async () => {
  const work = fs.mkdtempSync(join(tmpdir(), 'bench-project-'));
  defer(() => fs.rmSync(work, { recursive: true, force: true }));
  fs.chmodSync(work, 0o755); // under root, PostgreSQL runs as another user
  const clone = copyRepository(join(work, 'clone'));
  const project = join(work, 'shop');
  npm(clone, 'run', 'new', '--', project);
  npm(project, 'ci', '--prefer-offline');

  npm(project, 'test', '--', 'checks.service');
  const startedServer = fs.existsSync(
    join(project, 'node_modules/.cache/test-postgres'),
  );

  const measures = {
    project: () => timeToReady(project),
    clone: () => timeToReady(clone),
    unit: () => timeOf(() => npm(project, 'test', '--', 'checks.service')),
    e2e: () => timeOf(() => npm(project, 'test', '--', 'checks.e2e')),
  };
  const seconds = { project: [], clone: [], unit: [], e2e: [] };
  for (let round = 0; round <= rounds; round++) {
    const names = Object.keys(measures);
    for (const name of round % 2 ? names.reverse() : names) {
      const took = await measures[name]();
      console.error(`Round ${round}, ${name}: ${took.toFixed(1)} s`);
      if (round > 0) seconds[name].push(took);
    }
  }

  console.log(`| In a new project | Figure | Against | Ratio | Target |
| --- | ---: | ---: | ---: | ---: |
| Lines in src and test, against a clone's | ${linesIn(project)} | ${linesIn(clone)} | | 600 |
| \`npm start\` until ready, against a clone's, s | ${compare(seconds.project, seconds.clone)} | 0.5 |
| Its unit spec against its e2e spec, s | ${compare(seconds.unit, seconds.e2e)} | 0.7 |

The unit spec started ${startedServer ? '**a**' : 'no'} server.`);
});

function npm(cwd, ...args) {
  execFileSync('npm', args, { cwd, stdio: 'pipe' });
}

function copyRepository(folder) {
  const files = execFileSync('git', ['ls-files'], {
    cwd: ROOT,
    encoding: 'utf8',
  });
  for (const file of files.trim().split('\n'))
    fs.cpSync(join(ROOT, file), join(folder, file));
  fs.symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  return folder;
}

function linesIn(folder) {
  return ['src', 'test']
    .flatMap((name) =>
      fs.readdirSync(join(folder, name), {
        recursive: true,
        withFileTypes: true,
      }),
    )
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) =>
      fs.readFileSync(join(parentPath, name), 'utf8'),
    )
    .reduce((sum, text) => sum + text.split('\n').length - 1, 0);
}

async function timeOf(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** From `npm start` until `/health/ready` answers 200, with the embedded PostgreSQL. */
function timeToReady(cwd) {
  const env = { PATH: process.env.PATH, HOME: process.env.HOME, PORT: '0' };
  return cleaningUp(() =>
    timeOf(async () => {
      const child = spawn('npm', ['start'], { cwd, env, detached: true });
      const closed = once(child, 'close');
      let output = '';
      for (const stream of [child.stdout, child.stderr])
        stream.on('data', (data) => (output += data));
      defer(async () => {
        // Repeated, since a Nest CLI that is signalled during its build still starts the application.
        const stop = () => spawnSync('bash', ['-c', `kill -- -${child.pid}`]);
        const repeat = setInterval(stop, 1000);
        stop();
        await closed;
        clearInterval(repeat);
      });
      for (; child.exitCode === null && !child.signalCode; await delay(20)) {
        const url = /Listening on (http:\/\/[\d.:]+)/.exec(output)?.[1];
        if (url && (await fetch(`${url}/health/ready`)).ok) return;
      }
      throw new Error(`npm start failed in ${cwd}:\n${output}`);
    }),
  );
}

/** The two medians with their ranges, and their ratio, as cells of the table. */
function compare(...sides) {
  const medians = sides.map((values) => percentile(values, 50));
  const cells = sides.map(
    (values, index) =>
      `${medians[index].toFixed(1)} (${Math.min(...values).toFixed(1)} to ${Math.max(...values).toFixed(1)})`,
  );
  return [...cells, (medians[0] / medians[1]).toFixed(2)].join(' | ');
}
