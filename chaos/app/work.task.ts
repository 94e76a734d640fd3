import { Injectable } from '@nestjs/common';
import { IsBoolean, IsInt, IsString } from 'class-validator';
import { setTimeout as delay } from 'node:timers/promises';
import { Task, type TaskContext } from '../../src/background-task/index.js';
import { HttpClient } from '../../src/http-client/index.js';
import type { Payment } from '../ledger.js';
import { Effects } from './effects.service.js';
import { Witness } from './witness.service.js';

export class Work {
  /** The ledger's name for the task. A refused enqueue has one too, unlike an id. */
  @IsString()
  label: string;

  @IsInt()
  takesMs: number;

  /** Without it the task only takes its time, which keeps a long run cheap. */
  @IsBoolean()
  hasEffects: boolean;

  /** For the tasks that have a limit or a debounce. */
  @IsString()
  key: string;
}

@Injectable()
export class UpstreamClient {
  constructor(private readonly http: HttpClient) {}

  async call(label: string): Promise<void> {
    await this.http.get('/{label}', { params: { label } });
  }

  async pay(
    kind: Payment['kind'],
    label: string,
    idempotencyKey: string,
  ): Promise<void> {
    await this.http.post('/{label}/{kind}', {
      params: { label, kind },
      idempotencyKey,
    });
  }
}

export const WORK_OPTIONS = {
  payload: Work,
  timeoutMs: 15_000,
  backoff: { delayMs: 500 },
};

/** Uses the upstream, the queue's server and the database, so that a fault in any of them hits it. */
@Task({ name: 'chaos.work', ...WORK_OPTIONS })
export class WorkTask {
  constructor(
    protected readonly witness: Witness,
    protected readonly upstream: UpstreamClient,
    protected readonly effects: Effects,
  ) {}

  async run(work: Work, task: TaskContext): Promise<string> {
    this.witness.saw('start', work.label, { id: task.id });
    await this.perform(work, task).catch((error: Error) => {
      const { name } = task.signal.reason ?? error;
      this.witness.saw('throw', work.label, { error: name });
      throw error;
    });
    this.witness.saw('end', work.label);
    return work.label;
  }

  protected write(label: string): Promise<void> {
    return this.effects.query(label);
  }

  protected async perform(
    { label, takesMs, hasEffects }: Work,
    task: TaskContext,
  ): Promise<void> {
    if (!hasEffects) return delay(takesMs);
    await this.upstream.call(label);
    if (takesMs > 0) {
      await task.checkpoint('called');
      await delay(takesMs, undefined, { signal: task.signal });
    }
    await this.write(label);
  }
}
