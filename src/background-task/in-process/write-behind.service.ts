import { Injectable, Logger, type Abstract, type Type } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import {
  ApplicationLifetime,
  detached,
  ScopeRunner,
} from '../../scope/index.js';

export interface WriteBehindOptions {
  /** A flush starts at this many items, and writes no more at a time. 100 by default. */
  batchSize?: number;
  /** A flush also starts this often, so a failed one is tried again after this time. 1 second by default. */
  intervalMs?: number;
  /** Items held at most. Further ones are dropped. 10,000 by default. */
  capacity?: number;
  /** How long one batch may take to write. 30 seconds by default. */
  timeoutMs?: number;
}

/** Collects items in memory and writes them in batches, in order. A crash loses what it holds. */
export class WriteBehindBuffer<Item> {
  /** Items refused since start because the buffer was full. */
  dropped = 0;

  private readonly items: Item[] = [];
  private flushing?: Promise<void>;
  private failing = false;
  private overflowing = false;

  /** Made by `WriteBehind.createBuffer`. */
  constructor(
    private readonly write: (items: Item[]) => Promise<unknown>,
    private readonly options: Required<WriteBehindOptions>,
    private readonly logger: Logger,
  ) {}

  get size(): number {
    return this.items.length;
  }

  /** Returns `false`, and drops the item, when the buffer is full. */
  add(item: Item): boolean {
    if (this.items.length >= this.options.capacity) {
      if (!this.overflowing)
        this.logger.warn(
          `The buffer is full at ${this.size}, so new items are dropped`,
        );
      this.overflowing = true;
      this.dropped++;
      return false;
    }
    this.overflowing = false;
    this.items.push(item);
    if (this.items.length >= this.options.batchSize && !this.failing)
      void this.flush();
    return true;
  }

  /** Writes what is held. A batch that fails is logged and kept for the next flush. Never rejects. */
  flush(): Promise<void> {
    return (this.flushing ??= detached(() => this.writeAll()).finally(() => {
      this.flushing = undefined;
    }));
  }

  private async writeAll(): Promise<void> {
    try {
      while (this.items.length > 0) {
        const batch = this.items.slice(0, this.options.batchSize);
        const count = batch.length;
        await this.write(batch);
        this.items.splice(0, count);
      }
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        this.logger.error(
          `A flush failed, and its items are kept: ${messageOf(error)}`,
        );
      this.failing = true;
    }
  }
}

/** Makes write-behind buffers. Make each once, in a singleton's constructor. */
@Injectable()
export class WriteBehind {
  constructor(
    private readonly scopes: ScopeRunner,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  /** Each batch is written in a fresh scope with no caller: by size, by interval and at shutdown. */
  createBuffer<P, Item>(
    provider: Type<P> | Abstract<P>,
    write: (provider: P, items: Item[]) => Promise<unknown>,
    options: WriteBehindOptions = {},
  ): WriteBehindBuffer<Item> {
    const {
      batchSize = 100,
      intervalMs = 1000,
      capacity = 10_000,
      timeoutMs = 30_000,
    } = options;
    const logger = new Logger(`WriteBehind ${provider.name}`);
    const buffer = new WriteBehindBuffer<Item>(
      (items) =>
        this.scopes.run(provider, (instance) => write(instance, items), {
          signal: AbortSignal.timeout(timeoutMs),
        }),
      { batchSize, intervalMs, capacity, timeoutMs },
      logger,
    );
    const timer = setInterval(() => void buffer.flush(), intervalMs).unref();
    this.lifetime.onShutdown('flush', async () => {
      clearInterval(timer);
      await buffer.flush();
      if (buffer.size > 0) await buffer.flush(); // the first call may have joined a flush that was already failing
      if (buffer.size > 0)
        logger.error(`${buffer.size} items are lost at shutdown`);
    });
    return buffer;
  }
}
