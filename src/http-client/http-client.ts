import { Readable } from 'node:stream';
import type {
  BodyOf,
  CallOptions,
  FullReply,
  OptionsFor,
  Reply,
  RequestOptions,
  ResponseShape,
  StreamReply,
  WithParams,
} from './call.types.js';
import type { ContractClient } from './contract.types.js';
import {
  HttpCancelledError,
  HttpClientError,
  HttpNotFoundError,
} from './http-client.errors.js';
import type { HttpResponse } from './http-handler.js';
import type { HttpMethod } from './message.types.js';
import { paginate, type HttpPage, type PaginateOptions } from './pagination.js';
import type { Pipeline } from './pipeline.js';
import { checkShape, parseBody } from './reply/read-reply.js';
import { createRequest } from './request/create-request.js';

/** A call to a path such as `/todos/{id}`. Its options decide the type of its reply. */
type Call = <
  Path extends string,
  const Shape extends ResponseShape = 'json',
  const Optional extends boolean = false,
  const Full extends boolean = false,
>(
  path: Path,
  ...options: OptionsFor<Path, CallOptions<Shape, Optional, Full>>
) => Promise<Reply<BodyOf<Shape>, Optional, Full>>;

type StreamOptions = RequestOptions & { method?: HttpMethod };

/**
 * One remote service, with its own pool, pipeline and resilience. Inject it into the class given to
 * `HttpClientModule.register`. Any status but 2xx rejects with an `HttpClientError`.
 */
export class HttpClient {
  readonly get = this.callWith('GET');
  readonly head = this.callWith('HEAD');
  readonly post = this.callWith('POST');
  readonly put = this.callWith('PUT');
  readonly patch = this.callWith('PATCH');
  readonly delete = this.callWith('DELETE');

  /** Made by `HttpClientFactory`. */
  constructor(private readonly pipeline: Pipeline) {}

  /**
   * Resolves once the headers are in, with the body as a stream: read it to its end, or destroy it.
   * The deadline ends with the headers. After them, a silence as long as the attempt timeout fails it.
   */
  async stream<Path extends string>(
    path: Path,
    ...[options]: OptionsFor<Path, StreamOptions>
  ): Promise<StreamReply> {
    const request = createRequest(
      this.pipeline.settings,
      options?.method ?? 'GET',
      path,
      options ?? {},
      'stream',
    );
    const response = await this.pipeline.send(request, options?.signal);
    const { body } = response;
    return fullReply(
      response,
      Buffer.isBuffer(body)
        ? Readable.from([body], { objectMode: false })
        : body,
    );
  }

  /** The pages of a list, one in memory at a time. Each page is a call with its own deadline. */
  paginate<Item extends object, Path extends string = string>(
    path: Path,
    options: WithParams<Path, PaginateOptions<Item>>,
  ): AsyncGenerator<HttpPage<Item>> {
    return paginate(this.pipeline, path, options);
  }

  /** This client, typed by the `paths` that openapi-typescript generates. Replies are not validated. */
  typed<Paths>(): ContractClient<Paths> {
    return this as unknown as ContractClient<Paths>;
  }

  private callWith(method: HttpMethod): Call {
    return ((path: string, options: CallOptions = {}) =>
      this.call(method, path, options)) as Call;
  }

  private async call(
    method: HttpMethod,
    path: string,
    options: CallOptions,
  ): Promise<unknown> {
    const { response: shape, optional, full } = options;
    const wantsJson =
      shape !== undefined && shape !== 'text' && shape !== 'bytes';
    const request = createRequest(
      this.pipeline.settings,
      method,
      path,
      options,
      wantsJson ? 'json' : 'any',
    );
    try {
      const response = await this.pipeline.send(request, options.signal);
      const body = checkShape(
        request,
        response,
        parseBody(request, response, shape),
        shape,
      );
      return full ? fullReply(response, body) : body;
    } catch (error) {
      if (
        optional &&
        error instanceof HttpNotFoundError &&
        error.client === request.call.client
      )
        return undefined;
      const { fallback } = request.call.policy;
      if (!fallback || !isPassing(error)) throw error;
      const standIn = {
        status: error.status ?? 503,
        headers: {},
        body: Buffer.alloc(0),
      };
      const body = checkShape(request, standIn, await fallback(error), shape);
      return full ? { ...standIn, body } : body;
    }
  }
}

function fullReply<Body>(
  { status, headers, cookies }: HttpResponse,
  body: Body,
): FullReply<Body> {
  return { status, headers, body, ...(cookies && { cookies }) };
}

function isPassing(error: unknown): error is HttpClientError {
  return (
    error instanceof HttpClientError &&
    error.retryable &&
    !(error instanceof HttpCancelledError)
  );
}
