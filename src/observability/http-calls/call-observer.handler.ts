import { Injectable } from '@nestjs/common';
import { Gauge, Histogram } from 'prom-client';
import { Subject } from 'rxjs';
import {
  HttpCancelledError,
  HttpClientFactory,
  type HttpHandler,
  type HttpNext,
  type HttpRequest,
  type HttpResponse,
} from '../../http-client/index.js';
import { Metrics } from '../metrics/metrics.service.js';
import { BoundedLabel } from './bounded-label.js';
import { CallCounts } from './call-counts.service.js';
import type { CallKind } from './http-calls.dto.js';

const BREAKER_STATES = ['closed', 'half-open', 'open'];

/** How one call ended. */
export interface CallReport extends CallKind {
  /** The reply's status, or else the name of the error. */
  result: string;
  durationMs: number;
}

/** Counts and times each call of every HTTP client: once, however many attempts it takes. */
@Injectable()
export class CallObserver implements HttpHandler {
  /** Each call of this process, as it ends. */
  readonly calls = new Subject<CallReport>();
  private readonly routes = new BoundedLabel(
    'routes',
    'Write ids as "/things/{id}" with params.',
  );
  private readonly hosts = new BoundedLabel('hosts');
  private readonly durations: Histogram;

  constructor(
    private readonly counts: CallCounts,
    clients: HttpClientFactory,
    metrics: Metrics,
  ) {
    clients.addHandler(this);
    this.durations = new Histogram({
      name: 'http_client_call_duration_seconds',
      help: 'Outbound calls, with their retries',
      labelNames: ['client', 'method', 'route', 'status_class'],
      buckets: [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30],
      registers: [metrics.registry],
    });
    const breakers = new Gauge({
      name: 'http_client_breaker_state',
      help: "A client's circuit breaker: 0 closed, 1 half-open, 2 open",
      labelNames: ['client'],
      registers: [metrics.registry],
    });
    metrics.onScrape(() => {
      for (const [client, state] of Object.entries(clients.breakerStates()))
        breakers.set({ client }, BREAKER_STATES.indexOf(state));
    });
  }

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const startedAt = performance.now();
    let statusClass = 'error';
    let result = '';
    try {
      const response = await next(request);
      statusClass = `${Math.floor(response.status / 100)}xx`;
      result = String(response.status);
      return response;
    } catch (error) {
      if (error instanceof HttpCancelledError) statusClass = 'cancelled';
      result = error instanceof Error ? error.name : 'Error';
      throw error;
    } finally {
      const { client, method } = request.call;
      const host = this.hosts.of(client, request.url.host);
      const route = this.routes.of(client, request.call.route);
      this.counts.add({ client, host, method, route, statusClass });
      const durationMs = performance.now() - startedAt;
      this.calls.next({
        client,
        host,
        method,
        route,
        statusClass,
        result,
        durationMs,
      });
      this.durations.observe(
        { client, method, route, status_class: statusClass },
        durationMs / 1000,
      );
    }
  }
}
