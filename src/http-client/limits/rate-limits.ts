import { createHash } from 'node:crypto';
import type { ClientSettings } from '../client-settings.js';
import type { HttpCall } from '../http-handler.js';
import type { RateLimitOptions } from '../resilience/policy.types.js';
import { RateLimit } from './rate-limit.js';
import { SharedRateLimit } from './shared-rate-limit.js';
import type { StoreLink } from './store-link.js';

/**
 * The pause after a 429 reaches other processes through a shared limit of the partition. A
 * partition that has no shared limit of its own gets this one, which is too high to delay any call.
 */
const ONLY_PAUSES = { max: 2 ** 30, perMs: 1, shared: true };

/** Makes the rate limits of one client from its options. */
export class RateLimits {
  private readonly ofClient: RateLimit[];
  private readonly perPartition: RateLimitOptions[];

  /** @param store Needed only if a limit is shared. */
  constructor(
    private readonly settings: ClientSettings,
    private readonly store?: StoreLink,
  ) {
    const { rateLimits } = settings;
    this.ofClient = rateLimits
      .filter(({ per }) => per === 'client')
      .map((options) => this.create(options, 'client'));
    this.perPartition = rateLimits.filter(({ per }) => per !== 'client');
    if (store && !this.perPartition.some(({ shared }) => shared))
      this.perPartition.push(ONLY_PAUSES);
  }

  /** New limits for the call's origin and partition, followed by those of the whole client. */
  createFor({ origin, partition }: HttpCall): RateLimit[] {
    return [
      ...this.perPartition.map((options) =>
        this.create(options, { origin, partition }),
      ),
      ...this.ofClient,
    ];
  }

  private create(
    { max, perMs, shared }: RateLimitOptions,
    scope: object | 'client',
  ): RateLimit {
    if (!shared || !this.store) return new RateLimit(max, perMs);
    // The key leaves out `max`, so that old and new processes count together while a deploy changes
    // `max`.
    const key = createHash('sha256')
      .update(JSON.stringify([this.settings.name, scope, perMs]))
      .digest('base64url');
    return new SharedRateLimit(max, perMs, key, this.store);
  }
}
