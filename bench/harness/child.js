import { fork } from 'node:child_process';
import { killLater } from './servers.js';

const ANSWER_TIMEOUT_MS = 600_000;

/**
 * Starts a script that calls `expose`, and returns its commands as async functions, to be called
 * one at a time. Its log is discarded, and it sees no variable but those given.
 */
export async function startChild(script, cwd, env) {
  const child = fork(script, {
    cwd,
    env: { NODE_ENV: 'production', ...env },
    execArgv: ['--expose-gc'],
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  killLater(child);
  let answer;
  child.on('message', (message) => answer(message));
  child.on('error', (error) => answer({ error: error.message }));
  child.on('exit', (code, signal) =>
    answer({ error: `it exited with ${code ?? signal}` }),
  );

  const nextAnswer = () =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(
        () => answer({ error: 'no answer' }),
        ANSWER_TIMEOUT_MS,
      );
      answer = ({ error, result }) => {
        clearTimeout(timer);
        if (error)
          reject(
            new Error(`${script.slice(script.lastIndexOf('bench'))}: ${error}`),
          );
        else resolve(result);
      };
    });
  const command =
    (name) =>
    (...args) => {
      child.send({ name, args });
      return nextAnswer();
    };
  const names = await nextAnswer();
  return Object.fromEntries(names.map((name) => [name, command(name)]));
}
