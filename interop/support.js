// Real servers on loopback, and clients from the build. All is stopped when a file's tests have ended.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { after } from 'node:test';
import { HttpClientFactory, HttpClientModule } from '../dist/index.js';
import { eventually } from '../dist/testing/eventually.js';

export const folder = mkdtempSync(join(tmpdir(), 'interop-'));
const children = [];
const closers = [];

after(() => Promise.all(closers.map((close) => close())));
process.on('exit', () => {
  for (const child of children) child.kill();
  rmSync(folder, { recursive: true, force: true });
});
for (const signal of ['SIGINT', 'SIGTERM'])
  process.on(signal, () => process.exit(130));

export async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  closers.push(() => server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

export function json(body, status = 200, headers = {}) {
  return (out) =>
    out
      .writeHead(status, { 'content-type': 'application/json', ...headers })
      .end(JSON.stringify(body));
}

/** A server that gives the answers in turn, and then the last one again. */
export async function scripted(...answers) {
  const requests = [];
  const server = createHttpServer((request, out) => {
    const { method, url, headers } = request;
    void text(request).then((body) => {
      const count = requests.push({ method, url, headers, body, out });
      (answers[count - 1] ?? answers.at(-1))(out);
    });
  });
  closers.push(() => server.closeAllConnections());
  return { url: await listen(server), requests };
}

export async function freePorts(count) {
  const servers = Array.from({ length: count }, () =>
    createServer().listen(0, '127.0.0.1'),
  );
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

/** Resolves once the program takes connections on `port`. */
export async function start(port, program, ...args) {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn(program, args, {
    env,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  children.push(child);
  child.unref();
  await once(child, 'spawn');
  await eventually(async () => {
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect');
    socket.destroy();
  }, 60_000);
}

export async function client(baseUrl, options = {}) {
  const connection = { proxy: false, ...options.connection };
  class Root {}
  Module({
    imports: [
      HttpClientModule.register('Api', { baseUrl, ...options, connection }),
    ],
  })(Root);
  const app = await NestFactory.createApplicationContext(Root, {
    logger: false,
  });
  closers.push(() => app.close());
  return app.get(HttpClientFactory).get('Api');
}
