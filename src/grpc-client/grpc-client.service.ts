import type { Client } from '@grpc/grpc-js';
import { Cancellation, ShutdownError } from '../scope/index.js';
import {
  findMethod,
  loadMethods,
  openChannel,
  type Method,
} from './channel.js';
import { GrpcCall } from './grpc-call.js';
import {
  inRange,
  type GrpcCallOptions,
  type GrpcClientOptions,
} from './grpc-client.options.js';
import type {
  ReplyOf,
  RequestOf,
  StreamMethod,
  UnaryMethod,
} from './grpc-client.types.js';
import { toMetadata } from './metadata.js';

/**
 * One typed client's channel, shared by all its calls. `Service` is the client interface that
 * proto-loader-gen-types wrote for the service.
 */
export class GrpcClient<Service> {
  // These are `#` fields, so that logging a client cannot print its keys and tokens.
  readonly #options: GrpcClientOptions;
  readonly #channel: Client;
  private readonly methods: Method[];
  private readonly timeoutMs: { call: number; stream: number };
  private readonly closed = new Cancellation();

  /** Throws if an option is wrong. `GrpcClientModule` makes the instances. */
  constructor(
    private readonly name: string,
    options: GrpcClientOptions,
  ) {
    this.timeoutMs = {
      call: inRange('timeoutMs', options.timeoutMs ?? 30_000),
      stream: inRange('streamTimeoutMs', options.streamTimeoutMs ?? 600_000),
    };
    if (typeof options.metadata === 'object') toMetadata(options.metadata);
    this.methods = loadMethods(options);
    this.#options = options;
    this.#channel = openChannel(options, this.methods);
  }

  /** Calls a unary method. Any status but `OK` rejects with a `GrpcClientError`. */
  async call<M extends UnaryMethod<Service>>(
    name: M,
    request: RequestOf<Service[M]>,
    options: GrpcCallOptions = {},
  ): Promise<ReplyOf<Service[M]>> {
    const { method, call } = this.prepare('call', name, options);
    try {
      const settings = await call.begin();
      return await new Promise((resolve, reject) => {
        const unary = this.#channel.makeUnaryRequest(
          method.path,
          call.serializer(method.requestSerialize),
          method.responseDeserialize,
          request as object,
          ...settings,
          (error, reply) =>
            error ? reject(error) : resolve(reply as ReplyOf<Service[M]>),
        );
        call.stopped.subscribe((reason) => {
          reject(reason);
          unary.cancel();
        });
      });
    } catch (error) {
      throw call.fail(error);
    } finally {
      call.end();
    }
  }

  /**
   * Reads a server stream with `for await`. The call starts with the loop, a slow loop holds the
   * server back, and leaving the loop cancels the call.
   */
  stream<M extends StreamMethod<Service>>(
    name: M,
    request: RequestOf<Service[M]>,
    options: GrpcCallOptions = {},
  ): AsyncGenerator<ReplyOf<Service[M]>, void> {
    const { method, call } = this.prepare('stream', name, options);
    return this.read(method, call, request as object);
  }

  /** Cancels the calls in progress and refuses new ones. The module does this at shutdown. */
  close(): void {
    this.closed.cancel(new ShutdownError());
    this.#channel.close();
  }

  private async *read<Reply>(
    method: Method,
    call: GrpcCall,
    request: object,
  ): AsyncGenerator<Reply, void> {
    try {
      const stream = this.#channel.makeServerStreamRequest(
        method.path,
        call.serializer(method.requestSerialize),
        method.responseDeserialize,
        request,
        ...(await call.begin()),
      );
      // A cancelled stream emits an error after the loop has stopped listening, which would end the
      // process.
      stream.on('error', () => {});
      stream.once('close', () => stream.readableEnded || stream.cancel());
      call.stopped.subscribe((reason) => stream.destroy(reason as Error));
      yield* stream;
    } catch (error) {
      throw call.fail(call.stopped.reason ?? error);
    } finally {
      call.end();
    }
  }

  private prepare(
    kind: 'call' | 'stream',
    name: string,
    options: GrpcCallOptions,
  ): { method: Method; call: GrpcCall } {
    const method = findMethod(this.methods, name);
    if (method.requestStream || method.responseStream !== (kind === 'stream')) {
      throw new TypeError(`${kind}() does not fit the kind of ${method.path}`);
    }
    const own = {
      ...options,
      timeoutMs: options.timeoutMs ?? this.timeoutMs[kind],
    };
    const call = new GrpcCall(
      this.name,
      method.path,
      this.#options,
      own,
      this.closed,
    );
    return { method, call };
  }
}
