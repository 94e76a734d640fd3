import type { ThrottlerStorage } from '@nestjs/throttler';

type Count = Awaited<ReturnType<ThrottlerStorage['increment']>>;

interface Window {
  hits: number;
  endsAt: number;
}

/**
 * One counter for each key and fixed window. The throttler's own storage keeps every hit and scans
 * them all on each request, which a limit of thousands a second cannot afford.
 */
export class WindowCounters implements ThrottlerStorage {
  private recent = new Map<string, Window>();
  private older = new Map<string, Window>();

  /**
   * To hold at most `maxKeys`, the counters are kept in two maps. When `recent` has half of that
   * number, it becomes `older`, and the keys that were only in `older` are forgotten.
   */
  constructor(private readonly maxKeys = 100_000) {}

  /** A caller over the limit is refused until the window ends. */
  async increment(key: string, ttl: number, limit: number): Promise<Count> {
    const now = performance.now();
    const window = this.recent.get(key) ?? this.remember(key);
    if (window.endsAt <= now) {
      window.hits = 0;
      window.endsAt = now + ttl;
    }
    const seconds = Math.ceil(Math.min(window.endsAt - now, ttl) / 1000);
    return {
      totalHits: ++window.hits,
      isBlocked: window.hits > limit,
      timeToExpire: seconds,
      timeToBlockExpire: seconds,
    };
  }

  private remember(key: string): Window {
    const window = this.older.get(key) ?? { hits: 0, endsAt: 0 };
    if (this.recent.size >= this.maxKeys / 2) {
      this.older = this.recent;
      this.recent = new Map();
    }
    this.recent.set(key, window);
    return window;
  }
}
