import type { ClientSettings } from './client-settings.js';
import {
  chain,
  type HttpCall,
  type HttpNext,
  type HttpRequest,
  type HttpResponse,
} from './http-handler.js';
import {
  BoundedTable,
  tooManyOrigins,
  tooManyPartitions,
} from './limits/bounded-table.js';
import { ConcurrencyLimit } from './limits/concurrency-limit.js';
import { RateLimits } from './limits/rate-limits.js';
import type { StoreLink } from './limits/store-link.js';
import { Throttle } from './limits/throttle.js';
import {
  CircuitBreaker,
  type BreakerState,
} from './resilience/circuit-breaker.js';
import { retry } from './resilience/retry.js';

const WORST_FIRST: BreakerState[] = ['open', 'half-open'];

interface Partition {
  send: HttpNext;
  breaker?: CircuitBreaker;
}

/**
 * Keeps a breaker and limits for each partition, such as a tenant, so that one partition's trouble
 * delays no other. A client with many hosts keeps them for each pair of origin and partition. Calls
 * that name no partition form one partition together.
 */
export class Partitions {
  private readonly table: BoundedTable<Partition>;
  private readonly rateLimits: RateLimits;

  /** @param attempt The steps that follow, which all partitions share. */
  constructor(
    private readonly settings: ClientSettings,
    store: StoreLink | undefined,
    private readonly attempt: HttpNext,
  ) {
    const { maxPartitions: max, maxOrigins } = settings;
    this.rateLimits = new RateLimits(settings, store);
    this.table = new BoundedTable({
      max,
      whenFull: ({ partition }) =>
        partition === undefined && settings.origins && max === maxOrigins
          ? tooManyOrigins(max)
          : tooManyPartitions(max),
      create: (call) => this.create(call),
    });
  }

  /** The worst state among the breakers. */
  get breakerState(): BreakerState {
    const states = this.table.values.map(({ breaker }) => breaker?.state);
    return WORST_FIRST.find((state) => states.includes(state)) ?? 'closed';
  }

  send(request: HttpRequest): Promise<HttpResponse> {
    const { call } = request;
    // A handler may have sent the call to another host.
    if (this.settings.origins) call.origin = request.url.origin;
    const { origin = '', partition } = call;
    const key = partition === undefined ? origin : `${origin} ${partition}`;
    return this.table.use(key, call, ({ send }) => send(request));
  }

  private create(call: HttpCall): Partition {
    const { concurrency, breaker: options } = this.settings;
    const breaker = options && new CircuitBreaker(nameOf(call), options);
    const steps = [
      // Once per call
      concurrency && new ConcurrencyLimit(concurrency),
      retry,
      // Once per attempt
      new Throttle(this.rateLimits.createFor(call)),
      breaker,
    ].filter((step) => step !== undefined);
    return { breaker, send: chain(steps, this.attempt) };
  }
}

function nameOf({ client, origin, partition }: HttpCall): string {
  return [
    client,
    origin && `for ${origin}`,
    partition !== undefined && `in the partition ${JSON.stringify(partition)}`,
  ]
    .filter(Boolean)
    .join(' ');
}
