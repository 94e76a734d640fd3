import { Injectable, Logger } from '@nestjs/common';
import { Gauge, Histogram } from 'prom-client';
import {
  HttpCancelledError,
  HttpClientFactory,
  type HttpCall,
  type HttpHandler,
  type HttpNext,
  type HttpRequest,
  type HttpResponse,
} from '../../http-client/index.js';
import { Metrics } from '../metrics/metrics.service.js';
import { CallCounts } from './call-counts.service.js';

/** Ids written into a path would otherwise make a new row and a new time series with each call. */
const MAX_ROUTES_PER_CLIENT = 200;
const MAX_ROUTE_LENGTH = 200;
const BREAKER_STATES = ['closed', 'half-open', 'open'];

/** Counts and times each call of every HTTP client: once, however many attempts it takes. */
@Injectable()
export class CallObserver implements HttpHandler {
  private readonly routesByClient = new Map<string, Set<string>>();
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
    try {
      const response = await next(request);
      statusClass = `${Math.floor(response.status / 100)}xx`;
      return response;
    } catch (error) {
      if (error instanceof HttpCancelledError) statusClass = 'cancelled';
      throw error;
    } finally {
      const { client, method } = request.call;
      const { host } = request.url;
      const route = this.boundedRoute(request.call);
      this.counts.add({ client, host, method, route, statusClass });
      this.durations.observe(
        { client, method, route, status_class: statusClass },
        (performance.now() - startedAt) / 1000,
      );
    }
  }

  private boundedRoute({ client, route: given }: HttpCall): string {
    const route = given.slice(0, MAX_ROUTE_LENGTH).toWellFormed();
    let routes = this.routesByClient.get(client);
    if (!routes) this.routesByClient.set(client, (routes = new Set()));
    if (routes.has(route)) return route;
    if (routes.size === MAX_ROUTES_PER_CLIENT) return '(other)';
    if (routes.add(route).size === MAX_ROUTES_PER_CLIENT) {
      new Logger('CallCounts').warn(
        `${client} has called ${routes.size} routes, and further ones count as "(other)". Write ids as "/things/{id}" with params.`,
      );
    }
    return route;
  }
}
