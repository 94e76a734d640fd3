import {
  AxiosHeaders,
  type AxiosInstance,
  type AxiosInterceptorManager,
} from 'axios';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { lowerCased } from '../request/headers.js';

/**
 * Passes each attempt through the axios instance of the client's own `HttpModule`, so that
 * interceptors added to its `HttpService.axiosRef` apply. The bytes still travel through undici.
 */
export class AxiosHandler implements HttpHandler {
  constructor(private readonly axios: AxiosInstance) {}

  handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { interceptors } = this.axios;
    // Without interceptors axios would change nothing, and slow every call down.
    if (!inUse(interceptors.request) && !inUse(interceptors.response))
      return next(request);
    return this.throughAxios(request, next);
  }

  private async throughAxios(
    request: HttpRequest,
    next: HttpNext,
  ): Promise<HttpResponse> {
    let reply: HttpResponse | undefined;
    const { status, headers, data } = await this.axios.request<
      HttpResponse['body']
    >({
      method: request.method,
      url: request.url.href,
      // `false` keeps axios from adding a form's content type to a POST that has none.
      headers: { 'content-type': false, ...request.headers },
      data: request.body,
      transformRequest: [],
      transformResponse: [],
      adapter: async (config) => {
        const url = new URL(this.axios.getUri(config));
        reply = await next({
          ...request,
          url,
          headers: toPlain(config.headers),
          body: config.data,
        });
        return { ...reply, data: reply.body, statusText: '', config };
      },
    });
    return { ...reply, status, headers: toPlain(headers), body: data };
  }
}

function inUse<T>(manager: AxiosInterceptorManager<T>): boolean {
  return manager.handlers?.some(Boolean) ?? false;
}

function toPlain(headers: object): HttpRequest['headers'] {
  return lowerCased(
    AxiosHeaders.from(headers as AxiosHeaders).toJSON(true) as Record<
      string,
      string
    >,
  );
}
