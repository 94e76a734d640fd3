import { Injectable } from '@nestjs/common';
import { Counter, Gauge, Histogram } from 'prom-client';
import { TaskMonitor } from '../../background-task/index.js';
import { Metrics } from './metrics.service.js';

const BUCKETS = [0.005, 0.025, 0.1, 0.5, 1, 5, 15, 60, 300, 1800];

/** Measures background work. The labels are names from the code, so their number is bounded. */
@Injectable()
export class TaskMetrics {
  constructor(
    private readonly metrics: Metrics,
    private readonly tasks: TaskMonitor,
  ) {
    this.measureAttempts();
    this.measureQueues();
    this.measureFireAndForget();
  }

  private measureAttempts(): void {
    const registers = [this.metrics.registry];
    const waits = new Histogram({
      name: 'task_wait_duration_seconds',
      help: 'From when a task was due until its first attempt began',
      labelNames: ['queue', 'task'],
      buckets: BUCKETS,
      registers,
    });
    const runs = new Histogram({
      name: 'task_run_duration_seconds',
      help: 'Attempts that ended in this process, by outcome',
      labelNames: ['queue', 'task', 'outcome'],
      buckets: BUCKETS,
      registers,
    });
    this.tasks.attempts.subscribe(
      ({ queue, name: task, outcome, waitMs, runMs }) => {
        if (waitMs !== undefined) waits.observe({ queue, task }, waitMs / 1000);
        runs.observe({ queue, task, outcome }, runMs / 1000);
      },
    );
  }

  private measureQueues(): void {
    const registers = [this.metrics.registry];
    const up = new Gauge({
      name: 'task_queue_up',
      help: "1 if the queue's server answered this scrape",
      registers,
    });
    const depth = new Gauge({
      name: 'task_queue_depth',
      help: 'Unfinished tasks in the whole fleet',
      labelNames: ['queue', 'state'],
      registers,
    });
    const heldTasks = new Gauge({
      name: 'task_queue_held',
      help: 'Those of the delayed tasks that wait outside the queue, as for a key or a predecessor',
      labelNames: ['queue'],
      registers,
    });
    const oldest = new Gauge({
      name: 'task_queue_oldest_waiting_seconds',
      help: 'How long the task that is next in line has been due',
      labelNames: ['queue'],
      registers,
    });
    const workers = new Gauge({
      name: 'task_queue_workers',
      help: 'Live workers in the whole fleet that take tasks from the queue',
      labelNames: ['queue'],
      registers,
    });
    this.metrics.onScrape(async () => {
      const [depths, live] = await Promise.all([
        this.tasks.depths(),
        this.tasks.liveWorkers(),
      ]).catch(() => []);
      up.set(depths ? 1 : 0);
      // Clear the gauges, so that an outage shows as missing figures and not as stale ones.
      depth.reset();
      heldTasks.reset();
      oldest.reset();
      workers.reset();
      for (const { queue, held, oldestWaitingMs, ...counts } of depths ?? []) {
        workers.set({ queue }, live?.get(queue) ?? 0);
        heldTasks.set({ queue }, held);
        oldest.set({ queue }, oldestWaitingMs / 1000);
        for (const [state, count] of Object.entries(counts))
          depth.set({ queue, state }, count);
      }
    });
  }

  private measureFireAndForget(): void {
    const outcomes = new Counter({
      name: 'fire_and_forget_total',
      help: 'Work given to fireAndForget, by outcome',
      labelNames: ['outcome'],
      registers: [this.metrics.registry],
    });
    this.metrics.onScrape(() => {
      const counts = Object.entries(this.tasks.fireAndForgetCounts);
      outcomes.reset();
      for (const [outcome, count] of counts) outcomes.inc({ outcome }, count);
    });
  }
}
