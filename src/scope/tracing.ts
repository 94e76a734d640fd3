import {
  context,
  propagation,
  ROOT_CONTEXT,
  SpanStatusCode,
  trace,
  type Span,
  type SpanOptions,
} from '@opentelemetry/api';
import { fieldOf } from '../common/index.js';
import { ambient } from './ambient.js';

const tracer = trace.getTracer('nest-tasks-starter');

/** Whether an OpenTelemetry SDK is registered. Without one there are no spans to pay for. */
export function isTracing(): boolean {
  return propagation.fields().length > 0;
}

/** The W3C trace headers to pass on: the active span's, or else those the work arrived with. */
export function traceHeaders(): Readonly<Record<string, string>> | undefined {
  const inherited = ambient().scope?.trace;
  if (!isTracing()) return inherited;
  const headers = { ...inherited };
  propagation.inject(context.active(), headers);
  // Baggage is free text from the client, and these headers are stored with tasks.
  delete headers.baggage;
  return headers;
}

/**
 * Runs `work` in a span, under the active one or under the headers in `parent`. A failure is
 * recorded by its class only, since messages can hold users' data.
 */
export function inSpan<T>(
  name: string,
  options: SpanOptions & { parent?: object },
  work: (span?: Span) => Promise<T>,
): Promise<T> {
  if (!isTracing()) return work();
  const parent = options.parent
    ? propagation.extract(ROOT_CONTEXT, options.parent)
    : context.active();
  return tracer.startActiveSpan(name, options, parent, async (span) => {
    try {
      return await work(span);
    } catch (error) {
      span.setAttribute('error.type', String(fieldOf(error, 'name')));
      span.setStatus({ code: SpanStatusCode.ERROR });
      throw error;
    } finally {
      span.end();
    }
  });
}
