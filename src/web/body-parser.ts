import { PayloadTooLargeException } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { ErrorRequestHandler, RequestHandler } from 'express';

/** Parses JSON bodies of up to `maxBytes`, counted after decompression. */
export function useJsonBodies(
  app: NestExpressApplication,
  maxBytes: number,
): void {
  const tooLarge = (): Error =>
    new PayloadTooLargeException(
      `The body is larger than ${maxBytes} bytes (MAX_BODY_BYTES).`,
    );
  // The parser would answer only once the whole body had arrived.
  const refuseDeclared: RequestHandler = ({ headers }, _, next) =>
    next(Number(headers['content-length']) > maxBytes ? tooLarge() : undefined);
  const nameLimit: ErrorRequestHandler = (error, _request, _response, next) =>
    next(error.type === 'entity.too.large' ? tooLarge() : error);

  app.use(refuseDeclared);
  app.useBodyParser('json', {
    limit: maxBytes,
    type: ['application/json', 'application/*+json'],
  });
  app.use(nameLimit);
}
