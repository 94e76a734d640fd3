import {
  InterceptingCall,
  Metadata,
  status,
  type CallOptions,
  type Interceptor,
  type ServiceError,
} from '@grpc/grpc-js';
import { isError, messageOf, strikeOut } from '../common/index.js';
import {
  ambient,
  callerToCarry,
  Cancellation,
  detached,
  traceHeaders,
  withAmbient,
  type CallEntry,
} from '../scope/index.js';
import { GrpcClientError, type GrpcCode } from './grpc-client.error.js';
import {
  inRange,
  type GrpcCallOptions,
  type GrpcClientOptions,
} from './grpc-client.options.js';
import { redact, toMetadata } from './metadata.js';

const MAX_DETAILS = 500;

/** What unary calls and streams share: the deadline, cancellation, metadata and errors. */
export class GrpcCall {
  /** Cancelled when the call must stop early. Its reason is the error that the call then throws. */
  readonly stopped = new Cancellation();

  private readonly context = ambient();
  private readonly correlation = {
    'x-request-id': callerToCarry().correlationId,
    ...traceHeaders(),
  };
  private readonly cleanups: (() => void)[] = [];
  private sent = new Metadata();
  private startedAt = Date.now();
  private outcome: Pick<CallEntry, 'error' | 'reply'> = {
    error: null,
    reply: null,
  };

  constructor(
    private readonly client: string,
    private readonly method: string,
    private readonly shared: GrpcClientOptions,
    private readonly own: GrpcCallOptions & { timeoutMs: number },
    private readonly closed: Cancellation,
  ) {}

  /**
   * Starts the deadline, and returns the metadata and options for a grpc-js request. Call `end`
   * afterwards.
   */
  async begin(): Promise<[Metadata, CallOptions]> {
    const timeoutMs = inRange('timeoutMs', this.own.timeoutMs);
    this.startedAt = Date.now();
    const deadline = this.startedAt + timeoutMs;
    // gRPC's own deadline does not cover a metadata function or an interceptor that stalls.
    const timer = setTimeout(
      () =>
        this.stop('DEADLINE_EXCEEDED', `Not finished within ${timeoutMs} ms`),
      timeoutMs,
    );
    this.cleanups.push(() => clearTimeout(timer));

    const cancellation = new Cancellation();
    cancellation.subscribe((reason) =>
      this.stop('CANCELLED', messageOf(reason)),
    );
    for (const source of [
      this.closed,
      this.context.scope?.cancellation,
      this.own.signal,
    ]) {
      if (source) this.cleanups.push(cancellation.follow(source));
    }
    this.stopped.throwIfCancelled();

    const { metadata, interceptors = [] } = this.shared;
    const common = await new Promise<GrpcCallOptions['metadata']>(
      (resolve, reject) => {
        this.stopped.subscribe(reject);
        Promise.resolve(
          typeof metadata === 'function' ? metadata() : metadata,
        ).then(resolve, reject);
      },
    );
    this.stopped.throwIfCancelled();
    return [
      toMetadata(this.correlation, common, this.own.metadata),
      { deadline, interceptors: [...interceptors, this.innermost] },
    ];
  }

  /**
   * Wraps `serialize`, so that a request that cannot be encoded fails with INVALID_ARGUMENT.
   * grpc-js would report INTERNAL, for which a task is retried in vain.
   */
  serializer(
    serialize: (request: object) => Buffer,
  ): (request: object) => Buffer {
    return (request) => {
      try {
        return serialize(request);
      } catch (error) {
        this.stop('INVALID_ARGUMENT', `Not sent: ${messageOf(error)}`);
        throw error;
      }
    };
  }

  /** Inside a task, this adds the call to the attempt's timeline. */
  end(): void {
    this.cleanUp();
    this.context.scope?.timeline?.addCall({
      at: new Date(this.startedAt),
      durationMs: Date.now() - this.startedAt,
      client: this.client,
      method: 'gRPC',
      route: this.method,
      status: null,
      ...this.outcome,
    });
  }

  /** The error that the call ends with, given what was thrown. */
  fail(thrown: unknown): unknown {
    const error = this.explain(thrown);
    this.outcome =
      error instanceof GrpcClientError
        ? { error: error.code, reply: strikeOut(error.details) || null }
        : { error: isError(error) ? error.name : 'Error', reply: null };
    return error;
  }

  private cleanUp(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  /** Turns a gRPC status into a `GrpcClientError`. The application's own errors pass through. */
  private explain(thrown: unknown): unknown {
    if (messageOf(thrown).startsWith('Metadata string value')) {
      // The error of grpc-js quotes the value, which may be a secret.
      return new TypeError(
        'An interceptor set metadata that is not printable ASCII',
      );
    }
    const { code, details, metadata }: Partial<ServiceError> = Object(thrown);
    if (code === undefined || !(metadata instanceof Metadata)) return thrown;
    const pushback = String(metadata.get('grpc-retry-pushback-ms')[0]);
    return this.error(
      (status[code] ?? 'UNKNOWN') as GrpcCode,
      details ?? '',
      /^\d{1,9}$/.test(pushback) ? Number(pushback) : undefined,
    );
  }

  private stop(code: GrpcCode, details: string): void {
    this.stopped.cancel(this.error(code, details));
    this.cleanUp(); // a stream that nobody reads any more would never reach `end`
  }

  private error(
    code: GrpcCode,
    details: string,
    retryAfterMs?: number,
  ): GrpcClientError {
    const safe = redact(details, this.sent).slice(0, MAX_DETAILS);
    return new GrpcClientError(
      this.client,
      this.method,
      code,
      safe,
      retryAfterMs,
    );
  }

  /**
   * The last interceptor before the channel, which all callers share. Work that goes to the channel
   * may open a connection that outlives this call, so it runs with no caller or transaction. Events
   * that come back run in this call's context again. The interceptor also records the metadata as
   * it is finally sent, so that errors can redact it.
   */
  private readonly innermost: Interceptor = (options, nextCall) => {
    const up = <T>(value: T, next: (value: T) => void): void =>
      withAmbient(this.context, () => next(value));
    return new InterceptingCall(
      detached(() => nextCall(options)),
      {
        start: (metadata, _listener, next) => {
          this.sent = metadata.clone();
          detached(() =>
            next(metadata, {
              onReceiveMetadata: up,
              onReceiveMessage: up,
              onReceiveStatus: up,
            }),
          );
        },
        sendMessage: (message, next) => detached(() => next(message)),
        halfClose: detached,
        cancel: detached,
      },
    );
  };
}
