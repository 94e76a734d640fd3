import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import { Jobs } from '../storage/jobs.js';
import { QueueUnavailableError } from '../task.errors.js';
import { demand } from './option-checks.js';

const REFRESH_MS = 10_000;
/** After a count, the next one waits this many times as long as the count took. */
const REST_PER_COUNT = 10;

interface Estimate {
  /** The last count, plus what this process has added since. */
  size: number;
  countedAt: number;
  tookMs: number;
  counting?: Promise<void>;
}

/**
 * Refuses tasks once a queue's backlog is full. Counting is too slow to do for each task, so this
 * works from a count that is refreshed in the background, and the ceiling is approximate.
 */
@Injectable()
export class BacklogLimit {
  private readonly estimates = new Map<string, Estimate>();

  constructor(
    private readonly jobs: Jobs,
    private readonly holds: HoldSearch,
    private readonly settings: TaskSettings,
  ) {}

  /** Takes room for one task for each name in `queueNames`, or for none. */
  async reserve(queueNames: string[]): Promise<void> {
    const { maxBacklog } = this.settings;
    const limit = `limit of ${maxBacklog} tasks (TASK_MAX_BACKLOG)`;
    const wanted = new Map<string, number>();
    for (const name of queueNames)
      wanted.set(name, (wanted.get(name) ?? 0) + 1);

    for (const [name, count] of wanted) {
      demand(
        count <= maxBacklog,
        `One call cannot exceed the backlog's ${limit}`,
      );
      const estimate = this.estimate(name);
      if (estimate.size + count <= maxBacklog) continue;
      // The estimate does not fall as tasks end, so a fresh count comes before any refusal.
      await this.recount(name, estimate, 0);
      if (estimate.size + count <= maxBacklog) continue;
      throw new QueueUnavailableError(
        `The backlog of the queue "${name}" is at its ${limit}.`,
      );
    }
    for (const [name, count] of wanted) this.estimate(name).size += count;
  }

  private estimate(name: string): Estimate {
    let estimate = this.estimates.get(name);
    if (!estimate)
      this.estimates.set(
        name,
        (estimate = { size: 0, countedAt: 0, tookMs: 0 }),
      );
    const nearlyFull = estimate.size > this.settings.maxBacklog / 2;
    void this.recount(name, estimate, nearlyFull ? 500 : REFRESH_MS);
    return estimate;
  }

  private recount(
    name: string,
    estimate: Estimate,
    maxAgeMs: number,
  ): Promise<void> | undefined {
    // The rest is also capped by the backlog's size. A count of a small backlog is cheap, so one that
    // happened to be slow must not delay the next.
    const restMs = Math.min(
      estimate.tookMs * REST_PER_COUNT,
      estimate.size / 100,
    );
    if (
      Date.now() - estimate.countedAt >=
      Math.max(maxAgeMs, Math.floor(restMs))
    )
      estimate.counting ??= detached(() => this.count(name, estimate));
    return estimate.counting;
  }

  private async count(name: string, estimate: Estimate): Promise<void> {
    const [before, startedAt] = [estimate.size, Date.now()];
    // If the count fails, the write that follows fails too, and the caller gets that error.
    const counts = await Promise.all([
      this.holds.count(name),
      this.jobs.countUnfinished(name),
    ]).catch(() => [before]);
    estimate.size += counts.reduce((a, b) => a + b) - before;
    estimate.countedAt = Date.now();
    estimate.tookMs = Date.now() - startedAt;
    estimate.counting = undefined;
  }
}
