import { messageOf } from '../../common/index.js';
import { Cancellation } from '../../scope/index.js';
import type { ClientSettings } from '../client-settings.js';
import { HttpInvalidRequestError } from '../http-client.errors.js';
import type { HttpCall, HttpRequest } from '../http-handler.js';
import type { HttpMethod } from '../message.types.js';
import { allows } from '../origins/allowed-origins.js';
import type { Pipeline } from '../pipeline.js';
import { headersFor, partitionOf } from '../request/create-request.js';
import { bodyOf, setFetchBody } from './fetch-body.js';
import { fetchError } from './fetch-error.js';
import { toResponse } from './fetched-response.js';

/** An SDK hands over a whole URL, and any part of its path could be an id or a secret. */
const ROUTE = '(fetch)';
const FORBIDDEN_METHODS = ['CONNECT', 'TRACE', 'TRACK'];

/** The global `fetch`, but through `pipeline`. */
export async function fetchThrough(
  pipeline: Pipeline,
  input: string | URL | Request,
  init: RequestInit = {},
): Promise<Response> {
  // Recognise a `Request` by its fields and not by its class, so that the `Request` of any package
  // works.
  const base = typeof input === 'object' && 'url' in input ? input : undefined;
  const signal =
    (init.signal === undefined ? base?.signal : init.signal) ?? undefined;
  const explain = (error: unknown): unknown =>
    signal?.aborted ? signal.reason : fetchError(error);
  try {
    const request = toRequest(
      pipeline.settings,
      base?.url ?? (input as string | URL).toString(),
      {
        method: init.method ?? base?.method,
        headers: init.headers ?? base?.headers,
        redirect: init.redirect ?? base?.redirect,
        integrity: init.integrity ?? base?.integrity,
      },
    );
    setFetchBody(request, init.body ?? (base?.body && (await bodyOf(base))));
    return toResponse(request, await pipeline.send(request, signal), explain);
  } catch (error) {
    throw explain(error);
  }
}

function toRequest(
  settings: ClientSettings,
  target: string,
  init: RequestInit,
): HttpRequest {
  const method = (init.method ?? 'GET').toUpperCase() as HttpMethod;
  // The call gets no `ownHeaders`, so the client's `auth` replaces the key that an SDK insists on
  // sending.
  const call: HttpCall = {
    client: settings.name,
    method,
    route: ROUTE,
    policy: settings.policy,
    streamsReply: true,
    endsAt: Infinity,
    attempts: 0,
    sent: [],
    asFetch: { redirect: init.redirect ?? 'follow' },
  };
  try {
    if (FORBIDDEN_METHODS.includes(method))
      throw new Error('fetch does not allow this method');
    if (init.integrity)
      throw new Error('the option integrity is not supported');
    call.partition = partitionOf(settings);
    const url = checkedUrl(settings, target);
    if (settings.origins) call.origin = url.origin;
    const headers = headersFor(settings, '*/*', plainHeaders(init.headers));
    const cancellation = new Cancellation();
    return { call, method, url, headers, body: undefined, cancellation };
  } catch (error) {
    throw new HttpInvalidRequestError(
      call,
      `was not sent: ${messageOf(error)}`,
    );
  }
}

/** The errors do not quote the URL, whose path or query may be a secret. */
function checkedUrl(
  { baseUrl, origins = [] }: ClientSettings,
  target: string,
): URL {
  const url = URL.parse(target);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new Error('its URL must begin with http:// or https://');
  if (url.username || url.password)
    throw new Error('its URL must hold no credentials. Use headers');
  if (url.origin !== baseUrl?.origin && !allows(origins, url))
    throw new Error(
      `${url.origin} is neither the origin of the client's baseUrl nor among its origins`,
    );
  if (url.hash) url.hash = '';
  return url;
}

function plainHeaders(headers: RequestInit['headers']): HttpRequest['headers'] {
  try {
    return headers ? Object.fromEntries(new Headers(headers)) : {};
  } catch {
    // The original error quotes the value.
    throw new Error('a header holds a character that is not allowed');
  }
}
