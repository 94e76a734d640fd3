import { Injectable, NotFoundException } from '@nestjs/common';
import { toPage, type Page, type PageQuery } from '../../common/index.js';
import { callerToCarry, detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import { TaskWriter } from '../enqueue/task-writer.service.js';
import { lastTickOf } from '../schedules/declared-schedules.service.js';
import { Scheduler, type ScheduleRow } from '../schedules/scheduler.service.js';
import type { Envelope, JobQueue } from '../storage/envelope.js';
import { TASK_ID } from '../storage/ids.js';
import { answered } from '../storage/outage.js';
import {
  fromHold,
  fromNewJob,
  type StoredTask,
} from '../storage/stored-task.js';
import { TaskDatabase } from '../storage/task-database.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { isFinal } from '../task-life.js';
import { TaskConflictError } from '../task.errors.js';
import type { ScheduleRule } from '../task.decorator.js';
import type { ScheduleSummary } from './operations.types.js';

/** A declared schedule as a worker has stored it, which a process that runs no tasks can read too. */
interface Declared {
  queue: JobQueue;
  name: string;
  rule: ScheduleRule;
  nextAt?: number;
  data?: Envelope;
  priority?: number;
  last?: StoredTask;
}

/** The schedules of both kinds and of all tenants, as an operator sees them. */
@Injectable()
export class ScheduleBoard {
  constructor(
    private readonly queues: TaskQueues,
    private readonly scheduler: Scheduler,
    private readonly database: TaskDatabase,
    private readonly reader: TaskReader,
    private readonly writer: TaskWriter,
    private readonly settings: TaskSettings,
  ) {}

  /** The declared ones first, and then the others by task, tenant and key. */
  async page(query: PageQuery): Promise<Page<ScheduleSummary>> {
    const { skip, take } = query;
    const { prefix } = this.settings;
    const declared = await answered(this.declared());
    const first = declared.slice(skip, skip + take).map(ofDeclared);
    const rows = await this.database.query<ScheduleRow & { tenant: string }>(
      `select id, key, tenant, name, rule, "nextAt"::float8, "lastAt"::float8, "lastTask" from task_schedules
        where prefix = $1 order by name, tenant, key collate "C" offset $2 limit $3`,
      [prefix, Math.max(0, skip - declared.length), take - first.length],
    );
    const [{ count }] = await this.database.query<{ count: number }>(
      `select count(*)::int from task_schedules where prefix = $1`,
      [prefix],
    );
    return toPage(
      [...first, ...rows.map(ofRow)],
      declared.length + count,
      query,
    );
  }

  /** An extra tick, as the schedule's own caller. The next one comes as planned. */
  async run(id: string): Promise<StoredTask> {
    // One at a time, so that each sees the run that the one before it began.
    const task = await this.database.exclusively(
      'task extra ticks',
      async () => {
        const declared = (await answered(this.declared())).find(
          ({ name }) => name === id,
        );
        return declared?.data && this.runDeclared(declared, declared.data);
      },
    );
    if (task) return task;
    const hold =
      TASK_ID.test(id) &&
      !id.includes(':') &&
      (await this.scheduler.fireNow(id));
    if (!hold)
      throw new NotFoundException('There is no schedule with this id.');
    return fromHold(hold);
  }

  private async runDeclared(
    { queue, name, rule, priority, last }: Declared,
    data: Envelope,
  ): Promise<StoredTask> {
    if (last && !isFinal(last.state))
      throw new TaskConflictError(
        'The last run of this schedule has not ended.',
      );
    const kind = { name, queue: queue.name, access: 'admin' } as const;
    const { correlationId } = callerToCarry();
    const job = newJob(kind, data, { priority }, { roles: [], correlationId });
    job.data.tick = { at: job.opts.timestamp, rule, seed: name };
    await detached(() => this.writer.write([{ job }]));
    // So that a tick which falls due meanwhile is skipped.
    await answered(
      queue.getBackend().setQueueMeta({ [lastTickOf(name)]: job.opts.jobId }),
    );
    return fromNewJob(job);
  }

  private async declared(): Promise<Declared[]> {
    const all: Declared[] = [];
    for (const queue of this.queues.all) {
      for (const stored of await queue.getJobSchedulers()) {
        const {
          key: name,
          pattern: cron,
          tz: timeZone,
          every,
          next,
          template,
        } = stored;
        const lastId = await queue
          .getBackend()
          .getQueueMetaField(lastTickOf(name));
        all.push({
          queue,
          name,
          rule: cron ? { cron, timeZone } : { everyMs: Number(every) },
          nextAt: next,
          data: template?.data,
          priority: template?.opts?.priority,
          last: lastId ? await this.reader.find(lastId, queue.name) : undefined,
        });
      }
    }
    return all.sort((a, b) => (a.name < b.name ? -1 : 1));
  }
}

function ofDeclared({ name, rule, nextAt, last }: Declared): ScheduleSummary {
  const ofTick =
    last?.id.startsWith('repeat:') && Number(last.id.split(':').at(-1));
  return {
    id: name,
    key: null,
    tenant: null,
    name,
    ...rule,
    nextRunAt: toDate(nextAt),
    lastRunAt: toDate(ofTick || last?.createdAt),
    lastTaskId: last?.id ?? null,
  };
}

function ofRow(row: ScheduleRow & { tenant: string }): ScheduleSummary {
  const { id, key, tenant, name, rule, nextAt, lastAt, lastTask } = row;
  return {
    id,
    key,
    tenant: JSON.parse(tenant),
    name,
    ...rule,
    nextRunAt: toDate(nextAt),
    lastRunAt: toDate(lastAt),
    lastTaskId: lastTask,
  };
}

function toDate(time?: number | null): Date | null {
  return time ? new Date(time) : null;
}
