import { context, createContextKey, ROOT_CONTEXT } from '@opentelemetry/api';
import { Client, type buildConnector, type Dispatcher } from 'undici';
import { detached, isTracing } from '../../scope/index.js';
import { correctParser } from './http1-parser.js';

/** The context key with which OpenTelemetry's packages turn off automatic instrumentation. */
const SUPPRESS_TRACING = createContextKey(
  'OpenTelemetry SDK Context Key SUPPRESS_TRACING',
);

/**
 * One HTTP/1.1 connection of an undici pool. The pool always passes `options.connect` as a
 * function.
 */
export class Http1Connection extends Client {
  constructor(origin: URL, options: Client.Options) {
    const connect = options.connect as buildConnector.connector;
    super(origin, {
      ...options,
      // A socket outlives the call that opened it, so it must not keep that call's caller,
      // transaction or trace context.
      connect: (target, done) =>
        context.with(ROOT_CONTEXT, () =>
          detached(() =>
            connect(target, (...result) => {
              done(...result);
              if (result[1]) correctParser(result[1]);
            }),
          ),
        ),
    });
  }

  /**
   * Suppresses tracing in undici. The call already has a span and a `traceparent` header, and an
   * instrumentation of undici would add a second of each.
   */
  override dispatch(
    options: Dispatcher.DispatchOptions,
    handler: Dispatcher.DispatchHandler,
  ): boolean {
    if (!isTracing()) return super.dispatch(options, handler);
    return context.with(context.active().setValue(SUPPRESS_TRACING, true), () =>
      super.dispatch(options, handler),
    );
  }
}
