import { Logger } from '@nestjs/common';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  messageOf,
  withDeadline,
  type LimitAnswer,
  type LimitReport,
  type SharedLimitStore,
} from '../../common/index.js';
import { detached } from '../../scope/index.js';

const MAX_BATCH = 200;
const TIMEOUT_MS = 2000;
const PROBE_EVERY_MS = 1000;

const logger = new Logger('HttpClient');

/** A limit that is counted in the store. */
export interface Reporter {
  report(): LimitReport;
  /** `answer` is `undefined` while the store is unreachable. */
  accept(report: LimitReport, answer: LimitAnswer | undefined): void;
}

/**
 * Carries the reports of all of a process's shared limits to the store, one batch at a time, so that
 * many calls and partitions share one query.
 */
export class StoreLink {
  /**
   * The limits that must report in the next batch, each with the callbacks of the `flush` calls
   * that wait for it.
   */
  private readonly due = new Map<Reporter, (() => void)[]>();
  /** The limits whose report `scheduleWithin` has planned for a later time. */
  private readonly later = new Map<
    Reporter,
    { at: number; timer: NodeJS.Timeout }
  >();
  private running?: Promise<void>;
  /**
   * Set while the store is unreachable: the time of the next probe. No HTTP call waits for a probe.
   */
  private probeAt?: number;

  constructor(private readonly store: SharedLimitStore) {}

  schedule(reporter: Reporter): void {
    clearTimeout(this.later.get(reporter)?.timer);
    this.later.delete(reporter);
    if (!this.due.has(reporter)) this.due.set(reporter, []);
    this.running ??= detached(() => this.run());
  }

  /** `schedule` after `ms`, unless the limit reports before then anyway. */
  scheduleWithin(reporter: Reporter, ms: number): void {
    const at = performance.now() + ms;
    const planned = this.later.get(reporter);
    if (this.due.has(reporter) || (planned && planned.at <= at)) return;
    clearTimeout(planned?.timer);
    const timer = detached(() =>
      setTimeout(() => this.schedule(reporter), ms).unref(),
    );
    this.later.set(reporter, { at, timer });
  }

  /** Like `schedule`, but resolves when the report has been answered. */
  flush(reporter: Reporter): Promise<void> {
    this.schedule(reporter);
    return new Promise((resolve) => this.due.get(reporter)?.push(resolve));
  }

  /** Sends every planned report now, and stops using the store after that. */
  async close(): Promise<void> {
    for (const reporter of this.later.keys()) this.schedule(reporter);
    if (this.running) await withDeadline(this.running, TIMEOUT_MS, () => {});
    this.probeAt = Infinity;
  }

  private async run(): Promise<void> {
    while (this.due.size > 0) {
      await nextTurn();
      const batch = [...this.due].slice(0, MAX_BATCH);
      for (const [reporter] of batch) this.due.delete(reporter);
      const reports = batch.map(([reporter]) => reporter.report());
      const answers = await this.answersTo(reports);
      batch.forEach(([reporter, waiters], index) => {
        reporter.accept(reports[index], answers?.[index]);
        for (const resolve of waiters) resolve();
      });
    }
    this.running = undefined;
  }

  private async answersTo(
    reports: LimitReport[],
  ): Promise<LimitAnswer[] | undefined> {
    if (this.probeAt !== undefined) {
      if (performance.now() >= this.probeAt) void this.probe(reports);
      return undefined;
    }
    try {
      return await this.exchange(reports);
    } catch (error) {
      logger.warn(
        `The store of shared rate limits is away, so this process counts alone until it is back: ${messageOf(error)}`,
      );
      this.probeAt ??= performance.now() + PROBE_EVERY_MS;
      return undefined;
    }
  }

  private async probe(reports: LimitReport[]): Promise<void> {
    this.probeAt = Infinity;
    try {
      await this.exchange(reports.map((report) => ({ ...report, wanted: 0 })));
      this.probeAt = undefined;
      logger.log('The store of shared rate limits is back');
    } catch {
      this.probeAt = performance.now() + PROBE_EVERY_MS;
    }
  }

  private exchange(reports: LimitReport[]): Promise<LimitAnswer[]> {
    return withDeadline(this.store.exchange(reports), TIMEOUT_MS, () => {
      throw new Error(`it gave no answer in ${TIMEOUT_MS} ms`);
    });
  }
}
