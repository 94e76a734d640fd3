import { HttpRateLimitedError } from '../http-client.errors.js';
import type { HttpCall, HttpResponse } from '../http-handler.js';
import { heldBack } from '../resilience/outcome.js';

interface Entry<Value> {
  value: Value;
  /** How many calls and open streams use the entry. Only an entry with none may be evicted. */
  users: number;
}

interface TableOptions<Value> {
  max: number;
  /** Says why a call is refused while every entry is in use. */
  whenFull: (call: HttpCall) => string;
  create: (call: HttpCall) => Value;
  dispose?: (value: Value) => void;
}

/**
 * Holds a client's state for each origin or partition, such as a pool or a breaker, in up to `max`
 * entries. When the table is full, the entry that has been idle longest is evicted.
 */
export class BoundedTable<Value> {
  /** Ordered from the least recently used to the most recently used. */
  private readonly entries = new Map<string | undefined, Entry<Value>>();
  private latest?: Entry<Value>;

  constructor(private readonly options: TableOptions<Value>) {}

  get values(): Value[] {
    return [...this.entries.values()].map(({ value }) => value);
  }

  /**
   * Runs `send` with the entry for `key`. The entry cannot be evicted until `send` has ended and
   * its reply's stream has closed.
   */
  async use(
    key: string | undefined,
    call: HttpCall,
    send: (value: Value) => Promise<HttpResponse>,
  ): Promise<HttpResponse> {
    const entry = this.take(key, call);
    entry.users++;
    try {
      const response = await send(entry.value);
      if (!Buffer.isBuffer(response.body) && !response.body.destroyed) {
        entry.users++;
        response.body.once('close', () => entry.users--);
      }
      return response;
    } finally {
      entry.users--;
    }
  }

  private take(key: string | undefined, call: HttpCall): Entry<Value> {
    const entry = this.entries.get(key) ?? this.add(call);
    if (entry !== this.latest) {
      this.entries.delete(key);
      this.entries.set(key, (this.latest = entry));
    }
    return entry;
  }

  private add(call: HttpCall): Entry<Value> {
    const { max, whenFull, create, dispose } = this.options;
    for (const [key, { users, value }] of this.entries) {
      if (this.entries.size < max) break;
      if (users > 0) continue;
      this.entries.delete(key);
      dispose?.(value);
    }
    if (this.entries.size < max) return { value: create(call), users: 0 };
    throw new HttpRateLimitedError(
      call,
      `was not sent: ${whenFull(call)}`,
      heldBack(call),
    );
  }
}

export function tooManyOrigins(max: number): string {
  return `calls to ${max} origins are under way (maxOrigins)`;
}

export function tooManyPartitions(max: number): string {
  return `calls for ${max} partitions are under way (maxPartitions)`;
}
