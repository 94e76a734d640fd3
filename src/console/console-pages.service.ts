import { Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import type { ExpressAdapter } from '@nestjs/platform-express';
import type { RequestHandler } from 'express';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Authenticator } from '../auth/index.js';
import { OperatorAccess } from '../background-task/index.js';

const PAGE = '/admin';
const FILES = '/admin/console';
/** `assets` in nest-cli.json copies the folder into `dist`. */
const PUBLIC = fileURLToPath(new URL('public', import.meta.url));
const LIBRARIES = ['lit-html', 'uplot'];

/** Serves the console's page, files and libraries to operators and viewers. */
@Injectable()
export class ConsolePages implements OnModuleInit {
  constructor(
    private readonly host: HttpAdapterHost<ExpressAdapter>,
    private readonly authenticator: Authenticator,
    private readonly access: OperatorAccess,
  ) {}

  /** By now every controller has its routes, so an application's own `/admin` comes first. */
  onModuleInit(): void {
    const { httpAdapter: server } = this.host;
    if (!server) return; // an application context serves nothing
    const readers = this.authenticator.requireRole(...this.access.readerRoles);
    // Read on request, so that a build without the console's files still starts.
    const page: RequestHandler = async ({ path }, response) => {
      const html = await readFile(join(PUBLIC, 'index.html'), 'utf8');
      response.send(withLinksFrom(path, html));
    };
    const nameRoute: RequestHandler = (_, response, next) => {
      response.locals.route = FILES;
      next();
    };
    for (const path of [PAGE, FILES])
      server.getInstance().get(path, readers, page);
    server.use(FILES, nameRoute, readers);
    server.useStaticAssets(PUBLIC, { prefix: FILES });
    for (const name of LIBRARIES)
      server.useStaticAssets(folderOf(name), {
        prefix: `${FILES}/lib/${name}`,
      });
  }
}

/**
 * index.html links to its files as "./name". This makes those links lead to the files from `path`,
 * the address at which the page was asked for. They stay relative, because a proxy may have put a
 * prefix before that address which the application never sees.
 */
function withLinksFrom(path: string, html: string): string {
  const depth = path.split('/').length - 2;
  return html.replaceAll('"./', `".${'/..'.repeat(depth)}${FILES}/`);
}

/** Resolving a package would give its files for Node, not those for a browser. */
function folderOf(name: string): string {
  const folder = createRequire(import.meta.url)
    .resolve.paths(name)
    ?.map((modules) => join(modules, name))
    .find((path) => existsSync(path));
  if (!folder) throw new Error(`The console needs the package ${name}.`);
  return folder;
}
