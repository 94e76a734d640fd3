import { NotFoundException, ServiceUnavailableException } from '@nestjs/common';
import type { RequestHandler } from 'express';
import type { Settings } from '../config/index.js';
import type { ApplicationLifetime } from '../scope/index.js';
import { sendProblem } from './problem-details.filter.js';

const OPERATIONAL_PATH = /^\/(health\/|metrics\/?$)/;

class ShuttingDownException extends ServiceUnavailableException {
  readonly retryAfterMs = 1000;
}

/** Lets only health and metrics through on a worker, and on any process that is shutting down. */
export function admission(
  settings: Settings,
  lifetime: ApplicationLifetime,
): RequestHandler {
  return (request, response, next) => {
    const stopping = lifetime.stopping.cancelled;
    if (stopping) response.setHeader('Connection', 'close');
    if (
      (!stopping && settings.ROLE !== 'worker') ||
      OPERATIONAL_PATH.test(request.path)
    ) {
      return next();
    }
    const refusal = stopping
      ? new ShuttingDownException('This process is shutting down.')
      : new NotFoundException('A worker serves only /health and /metrics.');
    sendProblem(refusal, request, response);
  };
}
