import {
  Catch,
  HttpException,
  InternalServerErrorException,
  Logger,
  type ArgumentsHost,
  type ExceptionFilter,
} from '@nestjs/common';
import type { Request, Response } from 'express';
import { STATUS_CODES } from 'node:http';
import { throwError, type Observable } from 'rxjs';
import { hintsOf } from '../common/index.js';
import { errorReply } from '../scope/index.js';
import { membersOf } from './exception-body.js';
import {
  InvalidRequestException,
  type ProblemDetails,
} from './problem-details.js';

const logger = new Logger('Http');
const messageLogger = new Logger('Microservice');

/** The messages with which Node and multer fail when the client hangs up while it sends the body. */
const BODY_ABORTED = /^(aborted|Request (aborted|closed))$/;

/** Answers every error as problem+json. What went wrong inside is logged, never sent. */
@Catch()
export class ProblemDetailsFilter implements ExceptionFilter {
  catch(thrown: unknown, host: ArgumentsHost): Observable<never> | undefined {
    if (host.getType() === 'http') {
      const http = host.switchToHttp();
      sendProblem(thrown, http.getRequest(), http.getResponse());
    } else if (host.getType() === 'rpc' && thrown instanceof HttpException) {
      logRefusal(thrown, host);
      return throwError(() => errorReply(thrown));
    }
    // On other transports, this leaves the error to Nest's own handling.
    return undefined;
  }
}

/**
 * Logs an `HttpException` from a microservice's handler. Nest does not log an error that a filter has
 * handled, and an event has no reply, so the error would otherwise leave no trace.
 */
function logRefusal(exception: HttpException, host: ArgumentsHost): void {
  const context = Object(host.switchToRpc().getContext());
  const pattern = context.getPattern?.() ?? context.getChannel?.() ?? 'Message';
  const reason = `${pattern}: ${exception.message}`;
  const status = exception.getStatus();
  if (status < 500 || status === 503) messageLogger.warn(reason);
  else messageLogger.error(reason, exception);
}

/** Answers with problem+json. It is exported for middleware, whose errors may not reach Nest's filters. */
export function sendProblem(
  thrown: unknown,
  request: Request,
  response: Response,
): void {
  const exception = toHttpException(thrown, request);
  const status = exception.getStatus();
  const [path] = request.originalUrl.split('?');
  if (status === 503)
    logger.warn(`${request.method} ${path}: ${exception.message}`);
  else if (status >= 500)
    logger.error(`${request.method} ${path} failed`, thrown);
  if (response.headersSent) {
    response.destroy();
    return;
  }

  const { retryAfterMs } = hintsOf(thrown);
  if (retryAfterMs !== undefined && (status === 429 || status === 503)) {
    response.setHeader(
      'Retry-After',
      Math.max(1, Math.ceil(retryAfterMs / 1000)),
    );
  }
  const problem: ProblemDetails = {
    type: 'about:blank',
    title: STATUS_CODES[status] ?? 'Error',
    status,
    detail: exception.message,
    ...membersOf(exception),
    instance: path,
    correlationId: String(response.getHeader('X-Request-Id')),
    ...(thrown instanceof InvalidRequestException && {
      errors: thrown.faults.slice(0, 100),
    }),
  };
  response.status(status).setHeader('Cache-Control', 'no-store');
  response.type('application/problem+json').json(problem);
}

function toHttpException(thrown: unknown, request: Request): HttpException {
  if (thrown instanceof HttpException) return thrown;
  // Express and its body parser mark the errors that are the client's and safe to show.
  const { expose, status, message } = Object(thrown);
  if (expose === true && typeof status === 'number')
    return new HttpException(message, status);
  if (request.readableAborted && BODY_ABORTED.test(message))
    return new HttpException('The client closed the connection.', 499);
  return (
    hintsOf(thrown).toHttpException?.() ??
    new InternalServerErrorException(
      'Something went wrong. The log has it under the correlation id.',
    )
  );
}
