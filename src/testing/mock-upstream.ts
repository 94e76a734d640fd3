import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import {
  HttpInvalidRequestError,
  HttpNetworkError,
  type HttpHeaders,
  type HttpMethod,
  type HttpRequest,
  type HttpResponse,
} from '../http-client/index.js';

export interface ScriptedReply {
  /** 200 by default. */
  status?: number;
  headers?: Record<string, string>;
  /** Each is one `Set-Cookie`. */
  cookies?: string[];
  /** A string or a Buffer is sent as it is, and anything else as JSON. */
  body?: unknown;
  /** Fails the attempt as a broken connection would. */
  networkError?: boolean;
}

export interface RecordedRequest {
  method: HttpMethod;
  path: string;
  query: Record<string, string>;
  headers: HttpHeaders;
  /** Parsed if it was JSON, and text if it was a stream. */
  body: unknown;
}

/** Stands in for the service behind one client. Get one from `TestApp.mockClient`. */
export class MockUpstream {
  /** Each attempt that the client made, in order. */
  readonly requests: RecordedRequest[] = [];
  private readonly script: { request: string; reply: ScriptedReply }[] = [];
  private readonly unexpected: string[] = [];

  /**
   * Scripts the replies to a request such as `GET /todos/1`. Each matching request uses up the next of
   * `replies`. Write the whole path, including the path of the client's base URL. The query is compared
   * only if `request` has one.
   */
  on(request: `${HttpMethod} /${string}`, ...replies: ScriptedReply[]): this {
    this.script.push(...replies.map((reply) => ({ request, reply })));
    return this;
  }

  /** Throws if a request had no reply, even when the code under test swallowed the error. */
  verify(): void {
    const unexpected = this.unexpected.splice(0);
    if (unexpected.length > 0)
      throw new Error(`Unexpected requests: ${unexpected.join(', ')}`);
  }

  /** @internal */
  async answer(request: HttpRequest): Promise<HttpResponse> {
    const { call, method, url, headers } = request;
    const query = Object.fromEntries(url.searchParams);
    this.requests.push({
      method,
      path: url.pathname,
      query,
      headers,
      body: await readBody(request),
    });

    const line = `${method} ${url.pathname}`;
    const index = this.script.findIndex((entry) =>
      [line, line + url.search].includes(entry.request),
    );
    if (index < 0) {
      this.unexpected.push(line + url.search);
      throw new HttpInvalidRequestError(call, 'was not expected by the test');
    }
    const [{ reply }] = this.script.splice(index, 1);
    if (reply.networkError)
      throw new HttpNetworkError(call, 'failed: as scripted by the test');
    return toResponse(reply);
  }
}

async function readBody({ body, headers }: HttpRequest): Promise<unknown> {
  if (body instanceof Readable) return text(body);
  return typeof body === 'string' && headers['content-type']?.includes('json')
    ? JSON.parse(body)
    : body;
}

function toResponse({
  status = 200,
  headers = {},
  cookies = [],
  body = '',
}: ScriptedReply): HttpResponse {
  const isRaw = typeof body === 'string' || Buffer.isBuffer(body);
  const all = new Headers(headers);
  if (!isRaw && !all.has('content-type'))
    all.set('content-type', 'application/json');
  for (const cookie of cookies) all.append('set-cookie', cookie);
  const joined = all.get('set-cookie');
  return {
    status,
    headers: {
      ...Object.fromEntries(all),
      ...(joined && { 'set-cookie': joined }),
    },
    ...(joined && { cookies: all.getSetCookie() }),
    body: Buffer.from(isRaw ? body : JSON.stringify(body)),
  };
}
