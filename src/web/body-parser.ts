import { PayloadTooLargeException } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { ErrorRequestHandler, RequestHandler } from 'express';

/**
 * Refuses a body at once if its `Content-Length` is over the limit. A body parser would answer only
 * after the whole body had arrived.
 */
export function refuseLargeBodies(maxBytes: number): RequestHandler {
  return ({ headers }, _, next) =>
    next(
      Number(headers['content-length']) > maxBytes
        ? tooLarge(maxBytes)
        : undefined,
    );
}

/** Parses JSON bodies of up to `maxBytes`, counted after decompression. */
export function useJsonBodies(
  app: NestExpressApplication,
  maxBytes: number,
): void {
  // Turns a parser's size error into a 413 that names the limit. The error may come from a parser that
  // the application added, whose limit differs from `maxBytes`.
  const nameLimit: ErrorRequestHandler = (error, _request, _response, next) =>
    next(
      error.type === 'entity.too.large'
        ? tooLarge(maxBytes, error.limit)
        : error,
    );

  app.useBodyParser('json', {
    limit: maxBytes,
    type: ['application/json', 'application/*+json'],
  });
  app.use(nameLimit);
}

function tooLarge(maxBytes: number, limit = maxBytes): Error {
  const source = limit === maxBytes ? 'MAX_BODY_BYTES' : "its parser's limit";
  return new PayloadTooLargeException(
    `The body is larger than ${limit} bytes (${source}).`,
  );
}
