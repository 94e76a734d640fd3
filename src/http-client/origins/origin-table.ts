import { HttpRateLimitedError } from '../http-client.errors.js';
import type {
  HttpCall,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import type { CircuitBreaker } from '../resilience/circuit-breaker.js';
import { heldBack } from '../resilience/outcome.js';
import type { ConnectionPool } from '../transport/connection-pool.js';

/** What a client keeps for one origin. `send` passes through its limits and ends in its pool. */
export interface Destination {
  send: HttpNext;
  pool: ConnectionPool;
  breaker?: CircuitBreaker;
}

interface Entry extends Destination {
  /** The calls and streams that are under way. */
  users: number;
}

/** The destinations of up to `max` origins. The one that has been idle longest makes room. */
export class OriginTable {
  /** In the order of their latest calls. */
  private readonly entries = new Map<string, Entry>();
  private latest?: Entry;

  constructor(
    private readonly max: number,
    private readonly create: (origin: string) => Destination,
  ) {}

  get destinations(): Destination[] {
    return [...this.entries.values()];
  }

  async send(origin: string, request: HttpRequest): Promise<HttpResponse> {
    const entry = this.take(origin, request.call);
    entry.users++;
    try {
      const response = await entry.send(request);
      if (!Buffer.isBuffer(response.body) && !response.body.destroyed) {
        entry.users++;
        response.body.once('close', () => entry.users--);
      }
      return response;
    } finally {
      entry.users--;
    }
  }

  private take(origin: string, call: HttpCall): Entry {
    const entry = this.entries.get(origin) ?? this.add(origin, call);
    if (entry !== this.latest) {
      this.entries.delete(origin);
      this.entries.set(origin, (this.latest = entry));
    }
    return entry;
  }

  private add(origin: string, call: HttpCall): Entry {
    for (const [key, { users, pool }] of this.entries) {
      if (this.entries.size < this.max) break;
      if (users > 0) continue;
      this.entries.delete(key);
      void pool.close();
    }
    if (this.entries.size < this.max)
      return { ...this.create(origin), users: 0 };
    throw new HttpRateLimitedError(
      call,
      `was not sent: calls to ${this.max} origins are under way (maxOrigins)`,
      heldBack(call),
    );
  }
}
