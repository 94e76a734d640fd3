export type {
  CallOptions,
  FullReply,
  HeaderValue,
  Model,
  ParamStyle,
  Query,
  QueryValue,
  RequestOptions,
  StreamOptions,
  StreamReply,
} from './call.types.js';
export type { ContractClient } from './contract.types.js';
export type {
  AccessToken,
  TokenProvider,
  TokenRequest,
} from './handlers/bearer.handler.js';
export type { OAuth2Options } from './handlers/oauth2.token-provider.js';
export {
  errorClassOf,
  HttpBadRequestError,
  HttpCancelledError,
  HttpCircuitOpenError,
  HttpClientError,
  HttpConflictError,
  HttpForbiddenError,
  HttpInProgressError,
  HttpInvalidReplyError,
  HttpInvalidRequestError,
  HttpNetworkError,
  HttpNotFoundError,
  HttpRateLimitedError,
  HttpServerError,
  HttpTimeoutError,
  HttpUnauthorizedError,
  type HttpErrorDetails,
} from './http-client.errors.js';
export {
  HttpClientFactory,
  type HttpClientToken,
} from './http-client.factory.js';
export * from './http-client.js';
export * from './http-client.module.js';
export type * from './http-client.options.js';
export type * from './http-handler.js';
export type { EventsOptions, LinesOptions } from './items/read-items.js';
export type { ServerSentEvent } from './items/server-sent-events.js';
export type * from './message.types.js';
export type { Origins } from './origins/allowed-origins.js';
export type {
  HttpPage,
  NextCursor,
  PagePosition,
  PaginateOptions,
  Paging,
} from './paging/paging.types.js';
export type { BreakerState } from './resilience/circuit-breaker.js';
export type {
  CallResilience,
  RateLimitOptions,
  Resilience,
} from './resilience/policy.types.js';
