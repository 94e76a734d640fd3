import { HttpInvalidReplyError } from '../http-client.errors.js';
import type { HttpClient } from '../http-client.js';
import type {
  AccessToken,
  TokenProvider,
  TokenRequest,
} from './bearer.handler.js';

export interface OAuth2Options {
  tokenUrl: string;
  clientId: string;
  clientSecret: string;
  /** Where the id and secret go: in HTTP Basic by default, or in the form. */
  authMethod?: 'client_secret_basic' | 'client_secret_post';
  scope?: string;
  /** Further form fields, such as `audience`. */
  params?: Record<string, string>;
}

/** The OAuth 2 client credentials grant (RFC 6749, section 4.4). */
export class OAuth2TokenProvider implements TokenProvider {
  private readonly params: Record<string, string>;

  /** @param http A client whose base URL is the token URL. */
  constructor(
    private readonly options: OAuth2Options,
    private readonly http: Pick<HttpClient, 'post'>,
    private readonly clientName: string,
  ) {
    this.params = { ...options.params };
  }

  async getToken({ partition }: TokenRequest): Promise<AccessToken> {
    const fields = fieldsOf(await this.post(partition));
    const { access_token: token, refresh_token: rotated, error } = fields;
    if (typeof token !== 'string' || token === '') {
      // Any other part of the reply may hold a token, so only a plain error code is quoted.
      const isCode = typeof error === 'string' && /^[a-z_]{1,40}$/.test(error);
      throw new HttpInvalidReplyError(
        { client: this.clientName, method: 'POST', route: '/', attempts: 1 },
        `gave an invalid reply: it has no access_token${isCode ? `, but the error ${error}` : ''}`,
        { body: undefined },
      );
    }
    // `params` can select the refresh token grant. A new refresh token then invalidates the old
    // one, so keep it for the next request.
    if (this.params.refresh_token && typeof rotated === 'string' && rotated)
      this.params.refresh_token = rotated;
    // Servers write the lifetime as a number or as text, and 0 for a token that does not expire.
    const seconds = Number(fields.expires_in);
    return { token, expiresInMs: seconds > 0 ? seconds * 1000 : undefined };
  }

  private async post(partition?: string): Promise<string> {
    const { clientId, clientSecret, authMethod, scope } = this.options;
    const inForm = authMethod === 'client_secret_post';
    const credentials = btoa(
      `${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`,
    );
    try {
      return await this.http.post('', {
        partition,
        body: new URLSearchParams({
          grant_type: 'client_credentials',
          ...(scope && { scope }),
          ...this.params,
          ...(inForm && { client_id: clientId, client_secret: clientSecret }),
        }),
        headers: {
          accept: 'application/json',
          authorization: inForm ? undefined : `Basic ${credentials}`,
        },
        secrets: [clientSecret],
        response: 'text',
      });
    } catch (error) {
      // A reply that cannot be read as text may still hold a token, so remove it from the error.
      throw error instanceof HttpInvalidReplyError
        ? Object.assign(error, { body: undefined })
        : error;
    }
  }
}

/** RFC 6749 asks for JSON. Servers that follow its drafts answer with a form. */
function fieldsOf(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return Object.fromEntries(new URLSearchParams(text.trim()));
  }
}
