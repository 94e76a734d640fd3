import { request } from 'undici';
import { ADMIN, credentialsOf } from './callers.js';
import type { Fleet } from './fleet.js';
import { untilNone } from './until.js';

const TIMEOUT_MS = 10_000;

interface Call {
  body?: object;
  subject?: string;
  correlationId?: string;
}

/** Calls the API processes that are up, in turn. */
export class Api {
  private turn = 0;

  constructor(private readonly fleet: Fleet) {}

  /** Without a reply there is no `status`. */
  async send(
    method: string,
    path: string,
    { body, subject = ADMIN, correlationId }: Call = {},
  ): Promise<{ status?: number; text: string }> {
    const up = this.fleet.apis.filter(({ port }) => port > 0);
    if (up.length === 0) return { text: '' };
    const { port } = up[this.turn++ % up.length];
    try {
      const reply = await request(`http://127.0.0.1:${port}${path}`, {
        method,
        headers: {
          ...credentialsOf(subject),
          'x-request-id': correlationId,
          'content-type': 'application/json',
        },
        body: JSON.stringify(body),
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      return { status: reply.statusCode, text: await reply.body.text() };
    } catch {
      return { text: '' };
    }
  }

  /** Repeats the call until it succeeds. */
  async insist<T>(method: string, path: string, call?: Call): Promise<T> {
    let text = '';
    const succeeded = await untilNone(async () => {
      const reply = await this.send(method, path, call);
      text = reply.text;
      return reply.status && reply.status < 300 ? 0 : 1;
    });
    if (!succeeded) throw new Error(`${method} ${path} keeps failing: ${text}`);
    return JSON.parse(text || 'null');
  }
}
