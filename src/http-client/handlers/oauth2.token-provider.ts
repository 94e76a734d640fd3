import { Type } from 'class-transformer';
import { IsNotEmpty, IsOptional, IsPositive, IsString } from 'class-validator';
import { HttpInvalidReplyError } from '../http-client.errors.js';
import type { AccessToken, TokenProvider } from './bearer.handler.js';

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

class TokenReply {
  @IsString()
  @IsNotEmpty()
  access_token: string;

  @IsOptional()
  @Type(() => Number)
  @IsPositive()
  expires_in?: number;
}

type PostForm = (options: {
  body: URLSearchParams;
  headers: Record<string, string>;
  secrets: string[];
  response: typeof TokenReply;
}) => Promise<TokenReply>;

/** The OAuth 2 client credentials grant (RFC 6749, section 4.4). */
export class OAuth2TokenProvider implements TokenProvider {
  constructor(
    private readonly options: OAuth2Options,
    private readonly post: PostForm,
  ) {}

  async getToken(): Promise<AccessToken> {
    const { clientId, clientSecret, authMethod, scope, params } = this.options;
    const inForm = authMethod === 'client_secret_post';
    const credentials = btoa(
      `${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`,
    );
    const reply = await this.post({
      body: new URLSearchParams({
        grant_type: 'client_credentials',
        ...(scope && { scope }),
        ...params,
        ...(inForm && { client_id: clientId, client_secret: clientSecret }),
      }),
      headers: inForm ? {} : { authorization: `Basic ${credentials}` },
      secrets: [clientSecret],
      response: TokenReply,
    }).catch((error: unknown) => {
      // A reply that is wrong in some other way may still hold a token.
      throw error instanceof HttpInvalidReplyError
        ? Object.assign(error, { body: undefined })
        : error;
    });
    return {
      token: reply.access_token,
      expiresInMs: reply.expires_in ? reply.expires_in * 1000 : undefined,
    };
  }
}
