import {
  MethodNotAllowedException,
  type INestApplication,
} from '@nestjs/common';
import type { RequestHandler } from 'express';
import { Authenticator } from '../auth/index.js';
import { OperatorAccess, TaskMonitor } from '../background-task/index.js';
import { inScopeOf } from '../scope/index.js';

const PATH = '/admin/queues';
/** Bull Board links to a web font. This keeps the browser from fetching it. */
const OWN_STYLES = "style-src 'self' 'unsafe-inline'; font-src 'self' data:";

/**
 * Serves Bull Board to operators and viewers, loaded at the first visit. It is read-only: its actions work on bare
 * BullMQ jobs, past payload validation, cancel marks and the streams that watch a task.
 */
export function serveQueueDashboard(app: INestApplication): void {
  let board: Promise<RequestHandler> | undefined;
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
    board ??= createBoard(app.get(TaskMonitor));
    (await board)(request, response, next);
  };
  app.use(PATH, serve);
}

async function createBoard({ queues }: TaskMonitor): Promise<RequestHandler> {
  const [{ createBullBoard }, { BullMQAdapter }, { ExpressAdapter }] =
    await Promise.all([
      import('@bull-board/api'),
      import('@bull-board/api/bullMQAdapter'),
      import('@bull-board/express'),
    ]);
  const serverAdapter = new ExpressAdapter().setBasePath(PATH);
  createBullBoard({
    serverAdapter,
    queues: queues.map(
      // Bull Board reads both backends, though its types name only Redis.
      (queue) => new BullMQAdapter(queue as never, { readOnlyMode: true }),
    ),
    options: { uiConfig: { boardTitle: 'Queues' } },
  });
  return serverAdapter.getRouter().disable('x-powered-by');
}
