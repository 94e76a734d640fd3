import { PayloadTooLargeException } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { ErrorRequestHandler, RequestHandler } from 'express';

/** Refuses by `Content-Length`. A parser would answer only once the whole body had arrived. */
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
  // The application's own parsers come earlier, and may have other limits.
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
