import type { ExpressAdapter } from '@bull-board/express';
import {
  MethodNotAllowedException,
  type INestApplication,
} from '@nestjs/common';
import type { Request, RequestHandler } from 'express';
import { Authenticator } from '../auth/index.js';
import { OperatorAccess, TaskMonitor } from '../background-task/index.js';
import { inScopeOf } from '../scope/index.js';
import { withoutJobSecrets } from './job-secrets.js';

const PATH = '/admin/queues';
/** Bull Board links to a web font. This policy keeps the browser from fetching it. */
const OWN_STYLES = "style-src 'self' 'unsafe-inline'; font-src 'self' data:";

/**
 * Serves Bull Board to operators and viewers, and loads it at the first visit. Bull Board's actions
 * work on bare BullMQ jobs, so they would bypass payload validation, cancel marks and the streams
 * that watch a task. For that reason the dashboard is read-only.
 */
export function serveQueueDashboard(app: INestApplication): void {
  let board: Promise<ExpressAdapter> | undefined;
  const serve: RequestHandler = async (request, response, next) => {
    await app.get(Authenticator).admit(request, response, []);
    inScopeOf(request, () => app.get(OperatorAccess).require('read'));
    response.locals.route = PATH;
    if (!['GET', 'HEAD'].includes(request.method)) {
      response.setHeader('Allow', 'GET, HEAD');
      throw new MethodNotAllowedException(
        'The dashboard is read-only. Cancel and retry through /v1/tasks.',
      );
    }
    response.append('Content-Security-Policy', OWN_STYLES);
    if (!request.path.startsWith('/static/'))
      response.setHeader('Cache-Control', 'no-store');
    const adapter = await (board ??= createBoard(app.get(TaskMonitor)));
    // The router reads the base path in this same tick, so requests cannot get each other's prefix.
    adapter.setBasePath(prefixOf(request) + PATH);
    adapter.getRouter()(request, response, next);
  };
  app.use(PATH, serve);
}

/**
 * The path under which a proxy serves the application. Bull Board's page needs it for its links.
 * Only a plain path is accepted, because the page loads its scripts from there.
 */
function prefixOf(request: Request): string {
  const prefix = request.get('X-Forwarded-Prefix')?.replace(/\/$/, '') ?? '';
  return /^(\/[\w.~%-]+)+$/.test(prefix) ? prefix : '';
}

async function createBoard({ queues }: TaskMonitor): Promise<ExpressAdapter> {
  const [{ createBullBoard }, { BullMQAdapter }, express] = await Promise.all([
    import('@bull-board/api'),
    import('@bull-board/api/bullMQAdapter'),
    import('@bull-board/express'),
  ]);
  const serverAdapter = new express.ExpressAdapter();
  createBullBoard({
    serverAdapter,
    queues: queues.map(
      // Bull Board reads both backends, though its types name only Redis.
      (queue) => new BullMQAdapter(queue as never, { readOnlyMode: true }),
    ),
    options: {
      uiConfig: { boardTitle: 'Queues', hideRedisDetails: true },
      // Bull Board's formatters miss errors, logs, options and flows. This hook sees every reply.
      handlerHooks: {
        after: (_, reply) => ({
          ...reply,
          body: withoutJobSecrets(reply.body),
        }),
      },
    },
  });
  serverAdapter.getRouter().disable('x-powered-by');
  return serverAdapter;
}
