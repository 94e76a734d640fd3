import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { invalidReply } from '../reply/read-reply.js';
import { canResend } from '../request/body.js';
import { sameOrigin } from '../request/url.js';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);

/**
 * Follows redirects within the origin. undici's interceptor would follow them anywhere, and strip
 * only the standard credentials on the way, not an API key.
 */
export class RedirectHandler implements HttpHandler {
  constructor(private readonly maxRedirects: number) {}

  async handle(first: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    for (let request = first, hops = 0; ; hops++) {
      const response = await next(request);
      const { status, headers } = response;
      if (!REDIRECTS.has(status) || !headers.location) return response;

      const url = sameOrigin(headers.location, request.url);
      const refuse = (why: string): Error =>
        // A redirect's body repeats its target, which may be a signed URL.
        invalidReply(request, { ...response, body: Buffer.alloc(0) }, why);
      if (!url) throw refuse('it redirects to another origin');
      if (hops >= this.maxRedirects)
        throw refuse(`it redirects more than ${this.maxRedirects} times`);

      if (status === 303 && request.method !== 'HEAD') {
        const kept = Object.entries(request.headers).filter(
          ([name]) => !name.startsWith('content-'),
        );
        request = {
          ...request,
          url,
          method: 'GET',
          body: undefined,
          headers: Object.fromEntries(kept),
        };
      } else if (request.method === 'POST' && status < 303) {
        // Browsers would send a GET here, and its success would pass for the POST's.
        throw refuse(
          `it redirects a POST with ${status}, which leaves open whether it took effect`,
        );
      } else if (canResend(request)) {
        request = { ...request, url };
      } else {
        throw refuse('it redirects, and a stream body cannot be sent again');
      }
    }
  }
}
