import { HttpRateLimitedError } from '../http-client.errors.js';
import type { HttpCall, HttpResponse } from '../http-handler.js';
import { heldBack } from '../resilience/outcome.js';

interface Entry<Value> {
  value: Value;
  /** The calls and streams that are under way. */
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
 * What a client keeps for each origin or partition, for up to `max` of them. The entry that has been
 * idle longest makes room for a new one.
 */
export class BoundedTable<Value> {
  /** In the order of their latest calls. */
  private readonly entries = new Map<string | undefined, Entry<Value>>();
  private latest?: Entry<Value>;

  constructor(private readonly options: TableOptions<Value>) {}

  get values(): Value[] {
    return [...this.entries.values()].map(({ value }) => value);
  }

  /** Keeps the entry until `send` has ended, and after that for as long as its reply streams. */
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
