import type { ClientSettings } from '../client-settings.js';
import type { HttpClient } from '../http-client.js';
import type { Injected } from '../http-client.options.js';
import type { HttpHandler } from '../http-handler.js';
import { headerFault } from '../request/headers.js';
import { BearerHandler, type TokenProvider } from './bearer.handler.js';
import { OAuth2TokenProvider } from './oauth2.token-provider.js';

/** The handler for a client's `auth` option, or none. */
export async function authHandlers(
  settings: ClientSettings,
  resolve: (provider: Injected<TokenProvider>) => Promise<TokenProvider>,
  clientFor: (tokenUrl: string) => HttpClient,
): Promise<HttpHandler[]> {
  const { auth } = settings.options;
  if (!auth) return [];
  if ('apiKey' in auth)
    return [fixedHeader(settings, auth.header ?? 'X-API-Key', '', auth.apiKey)];
  if ('bearer' in auth) {
    const { bearer } = auth;
    settings.require(!!bearer, 'auth.bearer is empty');
    return typeof bearer === 'string'
      ? [fixedHeader(settings, 'Authorization', 'Bearer ', bearer)]
      : [new BearerHandler(await resolve(bearer), settings)];
  }

  const { tokenUrl, clientId, clientSecret, authMethod } = auth.oauth2;
  settings.checkUrl('auth.oauth2.tokenUrl', tokenUrl);
  settings.require(
    !!clientId && !!clientSecret,
    'auth.oauth2 needs clientId and clientSecret',
  );
  settings.require(
    [undefined, 'client_secret_basic', 'client_secret_post'].includes(
      authMethod,
    ),
    'auth.oauth2.authMethod must be client_secret_basic or client_secret_post',
  );
  const provider = new OAuth2TokenProvider(
    auth.oauth2,
    clientFor(tokenUrl),
    tokenClientName(settings),
  );
  // A refresh token may work only once, so all partitions must share the access token that it
  // gives.
  const isPerPartition = !auth.oauth2.params?.refresh_token;
  return [new BearerHandler(provider, settings, isPerPartition)];
}

/** The name of the client that fetches the OAuth 2 tokens of `owner`. */
export function tokenClientName(owner: ClientSettings): string {
  return `${owner.name} (token)`;
}

function fixedHeader(
  settings: ClientSettings,
  name: string,
  prefix: string,
  secret: string,
): HttpHandler {
  const key = name.toLowerCase();
  const headers = { [key]: prefix + secret };
  settings.require(
    !!secret && !headerFault(headers),
    'the credential in auth is empty or no valid header value',
  );
  return {
    handle: (request, next) =>
      request.call.ownHeaders?.[key] === undefined
        ? next({ ...request, headers: { ...request.headers, ...headers } })
        : next(request),
  };
}
