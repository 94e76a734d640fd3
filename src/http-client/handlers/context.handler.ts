import { SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { ambient, inSpan, isTracing, traceHeaders } from '../../scope/index.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';

/**
 * Adds headers for the correlation id, the trace and, with `forwardCaller`, the caller of the
 * current request or task.
 */
export class ContextHandler implements HttpHandler {
  constructor(private readonly forwardCaller: boolean) {}

  handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    if (!isTracing()) return next(this.addHeaders(request));
    const { client, method, route } = request.call;
    const attributes = {
      client,
      'http.request.method': method,
      'url.template': route,
      'server.address': request.url.hostname,
    };
    return inSpan(
      `${method} ${route}`,
      { kind: SpanKind.CLIENT, attributes },
      async (span) => {
        const response = await next(this.addHeaders(request));
        span?.setAttribute('http.response.status_code', response.status);
        if (response.status >= 400)
          span?.setStatus({ code: SpanStatusCode.ERROR });
        return response;
      },
    );
  }

  private addHeaders(request: HttpRequest): HttpRequest {
    const { headers } = request;
    const caller = ambient().scope?.caller;
    Object.assign(headers, traceHeaders());
    if (caller) headers['x-request-id'] ??= caller.correlationId;
    if (this.forwardCaller && caller?.subject !== undefined) {
      headers['x-caller-subject'] = encode(caller.subject);
      headers['x-caller-roles'] = caller.roles.map(encode).join(',');
      if (caller.tenant !== undefined)
        headers['x-caller-tenant'] = encode(caller.tenant);
    }
    return request;
  }
}

/** Percent-encoded, since a subject may hold any text. */
function encode(text: string): string {
  return encodeURIComponent(text.toWellFormed());
}
