import { Logger } from '@nestjs/common';
import { HttpCancelledError, HttpClientError } from '../http-client.errors.js';
import type { HttpHandler, HttpRequest } from '../http-handler.js';
import { isPassingStatus } from '../resilience/outcome.js';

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
        isPassingStatus(status) || request.call.attempts > 1,
      );
      return response;
    } catch (error) {
      const kind =
        error instanceof HttpClientError ? error.name : 'an error in a handler';
      log(
        request,
        startedAt,
        `failed with ${kind}`,
        !(error instanceof HttpCancelledError),
      );
      throw error;
    }
  },
};

function log(
  { call }: HttpRequest,
  startedAt: number,
  outcome: string,
  troubled: boolean,
): void {
  const { client, method, route, attempts } = call;
  const durationMs = Math.round(performance.now() - startedAt);
  logger[troubled ? 'warn' : 'debug'](
    `${client}: ${method} ${route} ${outcome}`,
    { attempts, durationMs },
  );
}
