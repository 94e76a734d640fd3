import { Logger } from '@nestjs/common';
import { isError, strikeOut } from '../../common/index.js';
import { ambient } from '../../scope/index.js';
import {
  HttpCancelledError,
  HttpCircuitOpenError,
  HttpClientError,
} from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { detailsOf } from '../reply/reply-error.js';
import { isPassingReply } from '../resilience/outcome.js';

/** When a call began. Its duration is counted from `tick`, which a change of the system's clock does not move. */
interface Start {
  at: Date;
  tick: number;
}

const logger = new Logger('HttpClient');

/**
 * One line per call: `warn` when the upstream is at fault or a retry was needed, else `debug`. It
 * names the route, never the URL, a header or a body, so there is no secret to leak. Inside a task, the
 * call is also added to the attempt's timeline.
 */
export const logging: HttpHandler = {
  async handle(request, next) {
    const start = { at: new Date(), tick: performance.now() };
    try {
      const response = await next(request);
      const { status } = response;
      addToTimeline(request, start, response);
      log(
        request,
        start,
        `answered ${status}`,
        isPassingReply(response) || request.call.attempts > 1,
      );
      return response;
    } catch (error) {
      addToTimeline(request, start, isError(error) ? error.name : 'Error');
      log(
        request,
        start,
        `failed with ${kindOf(error)}`,
        !(error instanceof HttpCancelledError),
      );
      throw error;
    }
  },
};

function kindOf(error: unknown): string {
  if (!(error instanceof HttpClientError))
    return 'an error in a handler or token provider';
  return error instanceof HttpCircuitOpenError &&
    error.cause instanceof HttpClientError
    ? `${error.name}, after ${error.cause.message}`
    : error.name;
}

/** `outcome` is the reply, or else the error's name. A refusal's body is kept, since it gives the upstream's reason. */
function addToTimeline(
  request: HttpRequest,
  start: Start,
  outcome: HttpResponse | string,
): void {
  const timeline = ambient().scope?.timeline;
  if (!timeline) return;
  const { client, method, route } = request.call;
  const isReply = typeof outcome !== 'string';
  const { body = '' } =
    isReply && outcome.status >= 400 ? detailsOf(request, outcome) : {};
  timeline.addCall({
    at: start.at,
    durationMs: msSince(start),
    client,
    method,
    route,
    status: isReply ? outcome.status : null,
    error: isReply ? null : outcome,
    reply: strikeOut(body) || null,
  });
}

function log(
  { call }: HttpRequest,
  start: Start,
  outcome: string,
  troubled: boolean,
): void {
  const { client, method, route, origin, attempts } = call;
  const durationMs = msSince(start);
  logger[troubled ? 'warn' : 'debug'](
    `${client}: ${method} ${route} ${outcome}`,
    { ...(origin && { origin }), attempts, durationMs },
  );
}

function msSince({ tick }: Start): number {
  return Math.round(performance.now() - tick);
}
