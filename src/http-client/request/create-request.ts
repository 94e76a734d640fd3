import { messageOf } from '../../common/index.js';
import { callerToCarry, Cancellation } from '../../scope/index.js';
import type { RequestOptions } from '../call.types.js';
import {
  numberFault,
  withOverride,
  type ClientSettings,
} from '../client-settings.js';
import { HttpInvalidRequestError } from '../http-client.errors.js';
import type { HttpCall, HttpRequest } from '../http-handler.js';
import type { HttpHeaders, HttpMethod } from '../message.types.js';
import { allows } from '../origins/allowed-origins.js';
import { discard, setBody } from './body.js';
import { isGiven, textOf } from './fields.js';
import { lowerCased } from './headers.js';
import { sourceOf, Upload } from './upload.js';
import { buildUrl, isHttpUrl, routeOf } from './url.js';

const ANYTHING = 'application/json, */*;q=0.8';

/** What a call accepts, by the way in which its reply is read. */
const ACCEPT = {
  json: 'application/json',
  any: ANYTHING,
  stream: ANYTHING,
  events: 'text/event-stream',
  lines: 'application/x-ndjson, application/jsonl, */*;q=0.8',
};

/** Builds the request that enters the pipeline from a call's path and options. */
export function createRequest(
  settings: ClientSettings,
  method: HttpMethod,
  path: string,
  given: RequestOptions,
  reply: keyof typeof ACCEPT,
): HttpRequest {
  const { styles } = settings.options;
  const options = styles
    ? { ...given, styles: { ...styles, ...given.styles } }
    : given;
  const { resilience, idempotencyKey } = options;
  const ownHeaders: HttpHeaders = {};
  const call: HttpCall = {
    client: settings.name,
    method,
    route: routeOf(path),
    origin: undefined,
    partition: undefined,
    params: options.params,
    ownHeaders,
    secrets: options.secrets,
    policy: resilience
      ? withOverride(settings.policy, resilience)
      : settings.policy,
    streamsReply: reply !== 'json' && reply !== 'any',
    endsAt: Infinity,
    attempts: 0,
    sent: [],
  };
  const cancellation = new Cancellation();
  try {
    const fault = resilience && numberFault(resilience, 'resilience.');
    if (fault) throw new Error(fault);
    call.partition = partitionOf(settings, options.partition);
    const base = baseOf(settings, options.baseUrl);
    if (settings.origins) call.origin = base.origin;
    const url = buildUrl(base, path, options);
    if (options.headers) Object.assign(ownHeaders, lowerCased(options.headers));
    const headers = headersFor(settings, ACCEPT[reply], ownHeaders);
    if (idempotencyKey) headers['idempotency-key'] = idempotencyKey;
    const request = {
      call,
      method,
      url,
      headers,
      body: undefined,
      cancellation,
    };
    setBody(request, options);
    return request;
  } catch (error) {
    // Close a stream body. Wrapping it in an `Upload` first also handles any error that the stream
    // emits later.
    const source = sourceOf(options.body);
    discard(source && new Upload(source, call, cancellation));
    throw new HttpInvalidRequestError(
      call,
      `was not sent: ${messageOf(error)}`,
    );
  }
}

/** A call's `own` headers, laid over those of its client. */
export function headersFor(
  settings: ClientSettings,
  accept: string,
  own: HttpHeaders,
): HttpHeaders {
  // A range of compressed bytes could not be decompressed, so the Fetch standard asks for none.
  const wantsRange = 'range' in own || 'range' in settings.headers;
  return {
    accept,
    'accept-encoding': wantsRange ? 'identity' : 'gzip, br',
    'user-agent': settings.userAgent,
    ...settings.headers,
    ...own,
  };
}

/** The partition that a call names, or else the one that its client finds for the caller. */
export function partitionOf(
  { options }: ClientSettings,
  named?: string,
): string | undefined {
  const partition: unknown = named ?? options.partition?.(callerToCarry());
  // `textOf` refuses objects. They would all become "[object Object]", and different tenants would
  // then share a token.
  return isGiven(partition) ? textOf(partition, 'its partition') : undefined;
}

/** The errors do not quote the URL, whose path or query may be a secret. */
function baseOf({ baseUrl, origins }: ClientSettings, given?: string): URL {
  if (given === undefined && baseUrl) return baseUrl;
  if (!origins)
    throw new Error(
      'a call may have a baseUrl only if the client has the option origins',
    );
  if (!given || !isHttpUrl(given))
    throw new Error('its baseUrl must be an http:// or https:// URL');
  const url = new URL(given);
  if (url.username || url.password)
    throw new Error('its baseUrl must hold no credentials. Use headers');
  if (url.origin !== baseUrl?.origin && !allows(origins, url))
    throw new Error(`${url.origin} is not among the client's origins`);
  return url;
}
