import type {
  BodyOf,
  CallOptions,
  FullReply,
  OptionsFor,
  Reply,
  ResponseShape,
  StreamOptions,
  StreamReply,
  WithParams,
} from './call.types.js';
import type { ContractClient } from './contract.types.js';
import { fetchThrough } from './fetch/fetch.js';
import {
  HttpCancelledError,
  HttpClientError,
  HttpNotFoundError,
} from './http-client.errors.js';
import type { HttpResponse } from './http-handler.js';
import {
  readEvents,
  readLines,
  type EventsOptions,
  type ItemShape,
  type LinesOptions,
} from './items/read-items.js';
import type { ServerSentEvent } from './items/server-sent-events.js';
import type { HttpMethod } from './message.types.js';
import { paginate } from './paging/paginate.js';
import type { HttpPage, PaginateOptions } from './paging/paging.types.js';
import type { Pipeline } from './pipeline.js';
import { checkShape } from './reply/check-shape.js';
import { asStream, declaredShape, parseBody } from './reply/read-reply.js';
import { createRequest } from './request/create-request.js';
import { routeOf } from './request/url.js';

const METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'] as const;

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

  /**
   * The global `fetch`, but through this client's pool, credentials, handlers and limits. Hand it to
   * a vendor's SDK. It resolves for every status, after the retries.
   */
  readonly fetch: typeof fetch = (input, init) =>
    fetchThrough(this.pipeline, input, init ?? undefined);

  /** Made by `HttpClientFactory`. */
  constructor(private readonly pipeline: Pipeline) {}

  /**
   * Resolves once the headers have arrived, with the body as a stream: read it to its end, or
   * destroy it. The deadline covers only the wait for the headers. After that, the stream fails if
   * the upstream sends nothing for `attemptTimeoutMs`.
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
    return fullReply(response, asStream(response.body));
  }

  /**
   * Reads server-sent events and validates each. The request is sent when the loop starts, and has
   * the timeouts of `stream`.
   */
  events<Path extends string, const Shape extends ItemShape>(
    path: Path,
    options: WithParams<Path, EventsOptions<Shape>>,
  ): AsyncGenerator<ServerSentEvent<BodyOf<Shape>>> {
    return readEvents(this.pipeline, path, options) as AsyncGenerator<
      ServerSentEvent<BodyOf<Shape>>
    >;
  }

  /** Like `events`, for NDJSON, which has one item on each line. */
  lines<Path extends string, const Shape extends ItemShape>(
    path: Path,
    options: WithParams<Path, LinesOptions<Shape>>,
  ): AsyncGenerator<BodyOf<Shape>> {
    return readLines(this.pipeline, path, options) as AsyncGenerator<
      BodyOf<Shape>
    >;
  }

  /** The pages of a list, one in memory at a time. Each page is a call with its own deadline. */
  paginate<Item, Path extends string = string, Page = unknown>(
    path: Path,
    options: WithParams<Path, PaginateOptions<Item, Page>>,
  ): AsyncGenerator<HttpPage<Item>> {
    return paginate(this.pipeline, path, options as PaginateOptions<Item>);
  }

  /** This client, typed by the `paths` that openapi-typescript generates. A reply is validated only against a call's `response`. */
  typed<Paths>(): ContractClient<Paths> {
    const calls = METHODS.map((method) => [
      method.toLowerCase(),
      this.callWith(method, method === 'HEAD' ? undefined : declaredShape),
    ]);
    const isError = (error: unknown, method: string, path: string): boolean =>
      error instanceof HttpClientError &&
      error.client === this.pipeline.settings.name &&
      error.method === method.toUpperCase() &&
      error.route === routeOf(path) &&
      error.json !== undefined;
    return {
      ...Object.fromEntries(calls),
      paginate: this.paginate.bind(this),
      isError,
    };
  }

  /** `shapeOf` decides how a reply is read when the call does not say. */
  private callWith(method: HttpMethod, shapeOf?: typeof declaredShape): Call {
    return ((path: string, options: CallOptions = {}) =>
      this.call(method, path, options, shapeOf)) as Call;
  }

  private async call(
    method: HttpMethod,
    path: string,
    options: CallOptions,
    shapeOf?: typeof declaredShape,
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
        parseBody(request, response, shape ?? shapeOf?.(response)),
        shape,
      );
      return full ? fullReply(response, await body) : body;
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
      const body = await checkShape(
        request,
        standIn,
        await fallback(error),
        shape,
      );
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
