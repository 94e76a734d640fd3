import { Injectable, Logger } from '@nestjs/common';
import { SpanKind, SpanStatusCode, type Span } from '@opentelemetry/api';
import type { Request, RequestHandler, Response } from 'express';
import { Histogram } from 'prom-client';
import { ambient, inSpan, isTracing, withAmbient } from '../scope/index.js';
import { Metrics } from './metrics/metrics.service.js';

/** Health probes and scrapes come every few seconds, so they get no span and are logged at `debug`. */
const PROBE = /^\/(health\/|metrics\/?(\?|$))/;
const MAX_LOGGED_PATH = 200;
/** nginx's status for a client that hung up before it was answered. */
const CLIENT_GONE = 499;

/** Gives each request one log line, one measurement and, when tracing is on, one span. */
@Injectable()
export class RequestObserver {
  private readonly logger = new Logger('Access');
  private readonly durations: Histogram<'method' | 'route' | 'status'>;

  constructor({ registry }: Metrics) {
    this.durations = new Histogram({
      name: 'http_request_duration_seconds',
      help: 'Requests served, until the response was closed',
      labelNames: ['method', 'route', 'status'],
      registers: [registry],
    });
  }

  /** Mount it first, so that it also sees what other middleware refuses. */
  readonly middleware: RequestHandler = (request, response, next) => {
    const startedAt = performance.now();
    const surrounding = ambient();
    const observe = (span?: Span, done?: () => void): void => {
      response.on('close', () => {
        withAmbient(surrounding, () =>
          this.record(request, response, performance.now() - startedAt, span),
        );
        done?.();
      });
      next();
    };

    if (!isTracing() || PROBE.test(request.originalUrl)) return observe();
    void inSpan(
      request.method,
      { kind: SpanKind.SERVER, parent: surrounding.scope?.trace ?? {} },
      (span) => new Promise<void>((done) => observe(span, done)),
    );
  };

  /**
   * A path may hold ids and secrets, so the route's pattern is recorded instead. Only if no route
   * matched does the log get the path. The query is never recorded.
   */
  private record(
    { method, originalUrl, route: matched }: Request,
    response: Response,
    elapsedMs: number,
    span?: Span,
  ): void {
    const route: string | undefined =
      response.locals.route ?? matched?.path.toString();
    const status = response.headersSent ? response.statusCode : CLIENT_GONE;
    const caller = ambient().scope?.caller;
    this.durations.observe(
      { method, route: route ?? '(other)', status },
      elapsedMs / 1000,
    );

    const path =
      route ?? originalUrl.split('?', 1)[0].slice(0, MAX_LOGGED_PATH);
    this.logger[PROBE.test(originalUrl) ? 'debug' : 'log'](
      `${method} ${path}`,
      {
        status,
        durationMs: Math.round(elapsedMs * 10) / 10,
        subject: caller?.subject,
      },
    );

    if (!span) return;
    if (route) span.updateName(`${method} ${route}`);
    if (status >= 500) span.setStatus({ code: SpanStatusCode.ERROR });
    span.setAttributes({
      'http.request.method': method,
      'http.route': route,
      'http.response.status_code': status,
      correlationId: caller?.correlationId,
    });
  }
}
