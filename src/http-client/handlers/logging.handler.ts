import { Logger } from '@nestjs/common';
import { isError } from '../../common/index.js';
import { ambient } from '../../scope/index.js';
import {
  HttpCancelledError,
  HttpCircuitOpenError,
  HttpClientError,
} from '../http-client.errors.js';
import type { HttpHandler, HttpRequest } from '../http-handler.js';
import { isPassingReply } from '../resilience/outcome.js';

const logger = new Logger('HttpClient');

/**
 * One line per call: `warn` when the upstream is at fault or a retry was needed, else `debug`. It
 * names the route, never the URL, a header or a body, so there is no secret to leak. Inside a task, the
 * call is also added to the attempt's timeline.
 */
export const logging: HttpHandler = {
  async handle(request, next) {
    const startedAt = Date.now();
    try {
      const response = await next(request);
      const { status } = response;
      addToTimeline(request, startedAt, status, null);
      log(
        request,
        startedAt,
        `answered ${status}`,
        isPassingReply(response) || request.call.attempts > 1,
      );
      return response;
    } catch (error) {
      addToTimeline(
        request,
        startedAt,
        null,
        isError(error) ? error.name : 'Error',
      );
      log(
        request,
        startedAt,
        `failed with ${kindOf(error)}`,
        !(error instanceof HttpCancelledError),
      );
      throw error;
    }
  },
};

function kindOf(error: unknown): string {
  if (!(error instanceof HttpClientError)) return 'an error in a handler';
  return error instanceof HttpCircuitOpenError &&
    error.cause instanceof HttpClientError
    ? `${error.name}, after ${error.cause.message}`
    : error.name;
}

function addToTimeline(
  { call: { client, method, route } }: HttpRequest,
  startedAt: number,
  status: number | null,
  error: string | null,
): void {
  ambient().scope?.timeline?.addCall(startedAt, {
    client,
    method,
    route,
    status,
    error,
  });
}

function log(
  { call }: HttpRequest,
  startedAt: number,
  outcome: string,
  troubled: boolean,
): void {
  const { client, method, route, origin, attempts } = call;
  const durationMs = Date.now() - startedAt;
  logger[troubled ? 'warn' : 'debug'](
    `${client}: ${method} ${route} ${outcome}`,
    { ...(origin && { origin }), attempts, durationMs },
  );
}
