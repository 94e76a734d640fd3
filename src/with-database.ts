import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { messageOf } from './common/index.js';
import { loadEnvironment } from './config/index.js';
import { EmbeddedPostgres } from './database/index.js';

// Runs a command, such as an ORM's, with DATABASE_URL set to the application's database.
try {
  const [command, ...args] = process.argv.slice(2);
  if (!command) throw new Error('Usage: npm run with-database -- <command>');
  const env = loadEnvironment();
  let url = env.DATABASE_URL?.trim();
  if (!url && env.NODE_ENV === 'production')
    throw new Error('DATABASE_URL is required in production.');
  url ||= (await EmbeddedPostgres.acquire(env.DATA_DIR?.trim() || '.data')).url;

  const child = spawn(command, args, {
    env: { ...env, DATABASE_URL: url },
    stdio: 'inherit',
    shell: process.platform === 'win32', // where npm's programs are batch files
  });
  // Stay alive until the command has ended, so that the embedded server keeps running for it. The
  // terminal sends Ctrl+C to the command too, so only SIGTERM has to be forwarded.
  process.on('SIGINT', () => {}).on('SIGTERM', () => child.kill());
  process.exitCode = (await once(child, 'exit'))[0] ?? 1;
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
} finally {
  await EmbeddedPostgres.releaseAll();
}
