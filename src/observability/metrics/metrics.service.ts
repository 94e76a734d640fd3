import { Injectable } from '@nestjs/common';
import { collectDefaultMetrics, Registry } from 'prom-client';

/**
 * Node's own metrics. Their collectors cannot be stopped, so they are started once for the process, at
 * the first scrape.
 */
let processRegistry: Registry | undefined;

/** What `/metrics` serves. */
@Injectable()
export class Metrics {
  /** Add a metric of your own with `registers: [metrics.registry]`. */
  readonly registry = new Registry();
  private readonly hooks: (() => unknown)[] = [];

  /**
   * Runs `hook` before each scrape, for example to set a gauge to a queue's depth. The hook must not
   * throw.
   */
  onScrape(hook: () => unknown): void {
    this.hooks.push(hook);
  }

  /** Every metric, in Prometheus's text format. */
  async scrape(): Promise<string> {
    if (!processRegistry)
      collectDefaultMetrics({ register: (processRegistry = new Registry()) });
    await Promise.all(this.hooks.map((hook) => hook()));
    return Registry.merge([this.registry, processRegistry]).metrics();
  }
}
