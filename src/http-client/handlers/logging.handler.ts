import { Logger } from '@nestjs/common';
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
 * names the route, never the URL, a header or a body, so there is no secret to leak.
 */
export const logging: HttpHandler = {
  async handle(request, next) {
    const startedAt = performance.now();
    try {
      const response = await next(request);
      const { status } = response;
      log(
        request,
        startedAt,
        `answered ${status}`,
        isPassingReply(response) || request.call.attempts > 1,
      );
      return response;
    } catch (error) {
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

function log(
  { call }: HttpRequest,
  startedAt: number,
  outcome: string,
  troubled: boolean,
): void {
  const { client, method, route, origin, attempts } = call;
  const durationMs = Math.round(performance.now() - startedAt);
  logger[troubled ? 'warn' : 'debug'](
    `${client}: ${method} ${route} ${outcome}`,
    { ...(origin && { origin }), attempts, durationMs },
  );
}
