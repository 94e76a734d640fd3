import { Inject, type Type } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { Transform, Type as As } from 'class-transformer';
import { IsDate, IsOptional, IsString } from 'class-validator';
import {
  PermanentTaskError,
  Task,
  type TaskContext,
  type TaskOptions,
  type TaskRequest,
} from '../../src/background-task/index.js';

class Labelled {
  @IsString() label: string;
  @IsOptional() @IsString() note?: string;
}

class Transformed {
  @IsString() label: string;
  /** Shows how often it was transformed. */
  @Transform(({ value }) => `${value}!`) @IsString() note: string;
  @As(() => Date) @IsDate() at: Date;
}

/** A task that tells the test's ledger of each run, and then does as it is told. */
function scripted(options: TaskOptions<Labelled>) {
  @Task({ payload: Labelled, backoff: { delayMs: 50 }, ...options })
  class ScriptedTask {
    constructor(@Inject(REQUEST) private readonly request: TaskRequest) {}

    async run(payload: Labelled, task: TaskContext<Date>): Promise<unknown> {
      const { id, attempt, lastCheckpoint, signal } = task;
      await task.emit(process.env.RELEASE);
      await task.progress({ attempt });
      await task.checkpoint(new Date(attempt));
      const reply = await fetch(`${process.env.LEDGER_URL}/runs`, {
        method: 'POST',
        signal,
        body: JSON.stringify({
          ...Object(payload),
          release: process.env.RELEASE,
          subject: this.request.caller.subject,
          checkpoint: lastCheckpoint?.getTime(),
          tickAt: task.scheduledFor?.getTime(),
          id,
          attempt,
        }),
      });
      const { fail, retryAfterMs, snoozeMs } = (await reply.json()) as Verdict;
      if (snoozeMs) return task.snooze(snoozeMs);
      if (retryAfterMs) throw Object.assign(new Error(fail), { retryAfterMs });
      if (fail) throw new PermanentTaskError(fail);
      return { note: payload.note, $at: new Date(0) };
    }
  }
  return ScriptedTask as Type<Pick<ScriptedTask, 'run'>>;
}

interface Verdict {
  fail?: string;
  retryAfterMs?: number;
  snoozeMs?: number;
}

const key = ({ label }: Labelled) => label;

export const TICK_MS = 2000;

/** The first release knows every one of these classes, and overlooks the options that came later. */
export const TASKS = {
  plain: scripted({ name: 'plain' }),
  side: scripted({ name: 'side', queue: 'side' }),
  transformed: scripted({ name: 'transformed', payload: Transformed }),
  narrow: scripted({ name: 'narrow', queue: 'narrow' }),
  keyed: scripted({ name: 'keyed', concurrency: { key, max: 1 } }),
  paired: scripted({ name: 'paired', concurrency: { key, max: 2 } }),
  debounced: scripted({
    name: 'debounced',
    debounce: { key, quietMs: 3_600_000 },
  }),
  sideKeyed: scripted({
    name: 'side-keyed',
    queue: 'side',
    concurrency: { key, max: 1 },
  }),
  sideDebounced: scripted({
    name: 'side-debounced',
    queue: 'side',
    debounce: { key, quietMs: 400, maxWaitMs: 1000 },
  }),
  tick: scripted({ name: 'tick', queue: 'ticks' }),
  ticking: scripted({
    name: 'ticking',
    queue: 'ticks',
    schedule: { everyMs: TICK_MS, payload: { label: 'declared' } },
  }),
  cronTicking: scripted({
    name: 'cron-ticking',
    queue: 'ticks',
    schedule: {
      cron: `*/${TICK_MS / 1000} * * * * *`,
      payload: { label: 'declared cron' },
    },
  }),
  keyedTicking: scripted({
    name: 'keyed-ticking',
    queue: 'ticks',
    concurrency: { key, max: 1 },
    schedule: { everyMs: TICK_MS, payload: { label: 'declared keyed' } },
  }),
  yearly: scripted({
    name: 'yearly',
    queue: 'ticks',
    schedule: {
      cron: '0 0 1 7 *',
      timeZone: 'Europe/Oslo',
      payload: { label: 'declared yearly' },
    },
  }),
};
