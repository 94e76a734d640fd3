import type { ClientSettings } from '../client-settings.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { allows } from '../origins/allowed-origins.js';
import { invalidReply } from '../reply/read-reply.js';
import { canResend } from '../request/body.js';
import { resolveHeaderUrl } from '../request/url.js';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
/** The headers that another origin may get. Any other header could be a credential. */
const HARMLESS = /^(accept(-encoding|-language)?|user-agent|(if-)?range)$/;

/**
 * Follows redirects within the origin, and to `redirectOrigins` without credentials. undici's
 * redirect interceptor would follow them anywhere, and would strip only the standard credential
 * headers, not an API key.
 */
export class RedirectHandler implements HttpHandler {
  /**
   * @param elsewhere Sends a request to another origin. It skips every step that could add a
   * credential.
   */
  constructor(
    private readonly settings: ClientSettings,
    private readonly elsewhere: HttpNext,
  ) {}

  async handle(first: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    let hasLeft = false;
    for (let request = first, hops = 0; ; hops++) {
      const response = await (hasLeft ? this.elsewhere : next)(request);
      if (
        !REDIRECTS.has(response.status) ||
        !response.headers.location ||
        first.call.asFetch?.redirect === 'manual'
      )
        return hops > 0 ? { ...response, url: request.url } : response;

      const { location, ...headers } = response.headers;
      const following = this.follow(request, response.status, location, hops);
      // The target may be a signed URL, so the error gets neither `Location` nor the body, which
      // often repeats it.
      if (typeof following === 'string')
        throw invalidReply(
          request,
          { ...response, headers, body: Buffer.alloc(0) },
          following,
        );
      hasLeft ||= following.url.origin !== request.url.origin;
      request = hasLeft
        ? {
            ...following,
            headers: only(following.headers, (name) => HARMLESS.test(name)),
          }
        : following;
    }
  }

  /** The request that a redirect asks for, or why it is refused. */
  private follow(
    request: HttpRequest,
    status: number,
    location: string,
    hops: number,
  ): HttpRequest | string {
    const { maxRedirects, redirectOrigins = [] } = this.settings;
    const { asFetch } = request.call;
    if (asFetch?.redirect === 'error')
      return "it redirects, and the option redirect is 'error'";
    const url = resolveHeaderUrl(location, request.url);
    if (!url) return 'it redirects to what is no HTTP URL';
    const leaves = url.origin !== request.url.origin;
    if (leaves && !allows(redirectOrigins, url))
      return 'it redirects to another origin, which redirectOrigins does not allow';
    if (url.protocol === 'http:' && request.url.protocol === 'https:')
      return 'it redirects from HTTPS to HTTP';
    if (hops >= maxRedirects)
      return `it redirects more than ${maxRedirects} times`;

    const isMovedPost = request.method === 'POST' && status < 303;
    if (
      (status === 303 && request.method !== 'HEAD') ||
      (isMovedPost && asFetch)
    ) {
      const headers = only(
        request.headers,
        (name) => !name.startsWith('content-'),
      );
      return { ...request, url, method: 'GET', body: undefined, headers };
    }
    // The global `fetch` would go on with a GET, whose success would be mistaken for the POST's.
    if (isMovedPost)
      return `it redirects a POST with ${status}, which leaves open whether it took effect`;
    if (
      leaves &&
      (request.body !== undefined || !['GET', 'HEAD'].includes(request.method))
    )
      return 'it redirects to another origin, where only a GET or HEAD without a body may go';
    return canResend(request)
      ? { ...request, url }
      : 'it redirects, and a stream body cannot be sent again';
  }
}

function only(
  headers: HttpHeaders,
  keep: (name: string) => boolean,
): HttpHeaders {
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => keep(name)),
  );
}
