import { Readable } from 'node:stream';
import { messageOf } from '../../common/index.js';
import { Cancellation } from '../../scope/index.js';
import type { RequestOptions } from '../call.types.js';
import {
  numberFault,
  withOverride,
  type ClientSettings,
} from '../client-settings.js';
import { HttpInvalidRequestError } from '../http-client.errors.js';
import type { HttpCall, HttpRequest } from '../http-handler.js';
import type { HttpMethod } from '../message.types.js';
import { discard, encodeBody, relay } from './body.js';
import { lowerCased } from './headers.js';
import { buildUrl, routeOf } from './url.js';

/** What a typed client asked for, as the request that enters the pipeline. */
export function createRequest(
  settings: ClientSettings,
  method: HttpMethod,
  path: string,
  options: RequestOptions,
  reply: 'json' | 'any' | 'stream',
): HttpRequest {
  const { resilience, idempotencyKey } = options;
  const call: HttpCall = {
    client: settings.name,
    method,
    route: routeOf(path),
    params: options.params,
    policy: resilience
      ? withOverride(settings.policy, resilience)
      : settings.policy,
    streamsReply: reply === 'stream',
    endsAt: Infinity,
    attempts: 0,
    sent: [],
  };
  const cancellation = new Cancellation();
  let body: HttpRequest['body'];
  try {
    const [encoded, contentType] = encodeBody(options.body);
    body =
      encoded instanceof Readable
        ? relay(encoded, call, cancellation)
        : encoded;
    const fault = resilience && numberFault(resilience, 'resilience.');
    if (fault) throw new Error(fault);
    const url = buildUrl(settings.baseUrl, path, options);
    const headers: HttpRequest['headers'] = {
      accept:
        reply === 'json' ? 'application/json' : 'application/json, */*;q=0.8',
      'accept-encoding': 'gzip, br',
      'user-agent': 'nest-tasks-starter',
      ...settings.headers,
    };
    if (options.headers) Object.assign(headers, lowerCased(options.headers));
    if (contentType) headers['content-type'] ??= contentType;
    if (idempotencyKey) headers['idempotency-key'] = idempotencyKey;
    return { call, method, url, headers, body, cancellation };
  } catch (error) {
    discard(body);
    throw new HttpInvalidRequestError(
      call,
      `was not sent: ${messageOf(error)}`,
    );
  }
}
