import type { ClientSettings } from '../client-settings.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { BoundedTable, tooManyOrigins } from '../limits/bounded-table.js';
import { ConnectionPool } from './connection-pool.js';
import type { Link } from './link.js';

/** A connection pool for each origin, so that a dead host holds up no other. */
export class OriginPools {
  private readonly pools: BoundedTable<ConnectionPool>;

  constructor(settings: ClientSettings, link: Link) {
    // Pools are made when calls need them, but a faulty proxy is to fail start-up.
    void new ConnectionPool(settings, link).close();
    this.pools = new BoundedTable({
      max: settings.maxOrigins,
      whenFull: () => tooManyOrigins(settings.maxOrigins),
      create: () => new ConnectionPool(settings, link),
      dispose: (pool) => void pool.close(),
    });
  }

  send(request: HttpRequest): Promise<HttpResponse> {
    request.cancellation.throwIfCancelled();
    return this.pools.use(request.url.origin, request.call, (pool) =>
      pool.send(request),
    );
  }

  async close(): Promise<void> {
    await Promise.all(this.pools.values.map((pool) => pool.close()));
  }
}
