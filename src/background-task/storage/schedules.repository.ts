import { Injectable } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import type { ScheduleRule } from '../task.decorator.js';
import { FleetLocks } from './fleet-locks.service.js';
import { idOf } from './ids.js';
import { PAGE_BYTES } from './pages.js';
import type { NextWork } from './poller.service.js';
import { literal, literalArray } from './sql-literal.js';
import { TaskDatabase } from './task-database.js';

/** Small, since working out a cron's next tick holds the thread for up to a millisecond. */
const PAGE_SIZE = 100;

/** What is stored when a schedule is set. */
export interface NewSchedule {
  id: string;
  /** A declared schedule is fixed in the code. Any other was set at run time. */
  declared: boolean;
  /** The tenant as JSON. */
  tenant: string;
  /** For a declared schedule, its task's name. */
  key: string;
  name: string;
  /** The task's queue, for a process that does not know the task. The previous release did not store it. */
  queue: string | null;
  rule: ScheduleRule;
  priority: number;
  /** The `Envelope` of its ticks, as JSON. */
  data: string;
  nextAt: number;
  lastTask?: string | null;
}

export interface Schedule extends NewSchedule {
  lastAt: number | null;
  lastTask: string | null;
}

/** The fields that change when a schedule fires. If `lastAt` or `lastTask` is unset, its stored value is kept. */
export type ScheduleProgress = Pick<Schedule, 'id' | 'nextAt'> &
  Partial<Pick<Schedule, 'lastAt' | 'lastTask'>>;

/** The task names whose schedules a worker fires. */
export interface FiredNames {
  runTime: string[];
  declared: string[];
}

/** Added to the `prefix` of a declared schedule's row. Processes of the previous release then pass the row over. */
const DECLARED = ':declared';
const SUMMARY = `id, prefix like '%${DECLARED}' as declared, tenant, key, name, queue, rule, priority,
  "nextAt"::float8, "lastAt"::float8, "lastTask"`;
const COLUMNS = `${SUMMARY}, data`;

/**
 * The table `task_schedules`, which has the schedules that are declared in the code and those that are set at
 * run time. Each statement joins the surrounding transaction.
 */
@Injectable()
export class Schedules {
  private readonly prefix: string;
  private readonly declaredPrefix: string;

  constructor(
    private readonly database: TaskDatabase,
    private readonly locks: FleetLocks,
    { prefix }: TaskSettings,
  ) {
    this.prefix = prefix;
    this.declaredPrefix = prefix + DECLARED;
  }

  idOfRunTime(tenant: string | undefined, key: string): string {
    return idOf(this.prefix, tenant, key);
  }

  /** The fields that follow from the task of a declared schedule. */
  identityOfDeclared(
    name: string,
  ): Pick<NewSchedule, 'id' | 'declared' | 'tenant' | 'key' | 'name'> {
    const id = idOf(this.declaredPrefix, name);
    return { id, declared: true, tenant: 'null', key: name, name };
  }

  /** Runs `work` under the lock for firing schedules, which one process of the fleet has at a time. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.locks.hold('task ticks', work);
  }

  /** Adds or replaces a schedule. One whose rule is unchanged keeps its next tick. */
  async upsert(schedule: NewSchedule): Promise<Schedule> {
    const [stored] = await this.insert(
      schedule,
      `do update set name = excluded.name, queue = excluded.queue, rule = excluded.rule, priority = excluded.priority,
         data = excluded.data, "removedAt" = null,
         "nextAt" = case when old.rule = excluded.rule then old."nextAt" else excluded."nextAt" end`,
    );
    return stored;
  }

  async addIfMissing(schedule: NewSchedule): Promise<void> {
    await this.insert(schedule, 'do nothing');
  }

  async find(id: string): Promise<Schedule | undefined> {
    const [schedule] = await this.database.query<Schedule>(
      `select ${COLUMNS} from task_schedules where id = $1 and prefix in ($2, $3) and "removedAt" is null`,
      [id, this.prefix, this.declaredPrefix],
    );
    return schedule;
  }

  /** Tells whether there was such a schedule. */
  async remove(id: string): Promise<boolean> {
    const removed = await this.database.query(
      `delete from task_schedules where id = $1 returning id`,
      [id],
    );
    return removed.length > 0;
  }

  /** A tenant's run-time schedules, by key. */
  ofTenant(tenant: string, skip?: number, take?: number): Promise<Schedule[]> {
    return this.database.query(
      `select ${COLUMNS} from task_schedules where prefix = $1 and tenant = $2
        order by key collate "C" offset $3 limit $4`,
      [this.prefix, tenant, skip, take],
    );
  }

  /** A page of all schedules and their number: the declared ones first, and then by task, tenant and key. */
  async page(
    skip: number,
    take: number,
  ): Promise<[Omit<Schedule, 'data'>[], total: number]> {
    const all = `from task_schedules where prefix in ($1, $2) and "removedAt" is null`;
    const prefixes = [this.prefix, this.declaredPrefix];
    const page = await this.database.query<Omit<Schedule, 'data'>>(
      `select ${SUMMARY} ${all} order by declared desc, name, tenant, key collate "C" offset $3 limit $4`,
      [...prefixes, skip, take],
    );
    const [{ count }] = await this.database.query<{ count: number }>(
      `select count(*)::int ${all}`,
      prefixes,
    );
    return [page, count];
  }

  nextTick(names: FiredNames): NextWork {
    return `select min(next) from ${this.kinds(names)},
      lateral (select min("nextAt") as next from task_schedules where prefix = kind.prefix and name = any(kind.names)) as first`;
  }

  /** A page of the schedules that are due, bounded in rows and in bytes. Those that an open transaction is changing are left out. */
  lockDue(names: FiredNames): Promise<Schedule[]> {
    return this.database.query(
      `select ${COLUMNS} from (
         select due.*, sum(octet_length(data)) over (order by "nextAt", id) - octet_length(data) as bytes_before
           from ${this.kinds(names)},
                lateral (select * from task_schedules where prefix = kind.prefix and name = any(kind.names) and "nextAt" <= $1
                          order by "nextAt" limit ${PAGE_SIZE} for update skip locked) as due) as page
        where bytes_before < ${PAGE_BYTES} order by bytes_before`,
      [Date.now()],
    );
  }

  async saveProgress(changes: ScheduleProgress[]): Promise<void> {
    await this.database.query(
      `update task_schedules as old
          set "nextAt" = new."nextAt", "lastAt" = coalesce(new."lastAt", old."lastAt"),
              "lastTask" = coalesce(new."lastTask", old."lastTask")
         from json_populate_recordset(null::task_schedules, $1) as new where old.id = new.id`,
      [JSON.stringify(changes)],
    );
  }

  /**
   * Marks each declared schedule as removed while no live worker declares it, and as present otherwise.
   * The row of one that was marked before `purgeBefore` is deleted. Resolves with the names of the
   * schedules that had a row, and whether this call has marked them as removed.
   */
  removeUndeclared(
    purgeBefore: number,
  ): Promise<{ name: string; justRemoved: boolean }[]> {
    return this.database.query(
      `with stored as materialized (
         select id, name, "removedAt",
                name in (select unnest(schedules) from task_workers where prefix = $1 and "liveUntil" > now()) as wanted
           from task_schedules where prefix = $2),
       changed as materialized (
         select id, wanted, stored."removedAt" from stored join task_schedules as row using (id)
          where wanted = (stored."removedAt" is not null) or stored."removedAt" < $4 for update of row skip locked),
       marked as (
         update task_schedules as row set "removedAt" = case when not wanted then $3::bigint end
           from changed where row.id = changed.id and (wanted or changed."removedAt" is null)),
       purged as (
         delete from task_schedules where id in (select id from changed where not wanted and "removedAt" is not null))
       select name, id in (select id from changed where "removedAt" is null) as "justRemoved" from stored`,
      [this.prefix, this.declaredPrefix, Date.now(), purgeBefore],
    );
  }

  private insert(
    schedule: NewSchedule,
    onConflict: string,
  ): Promise<Schedule[]> {
    const columns = `id, tenant, key, name, queue, rule, priority, data, "nextAt", "lastTask"`;
    return this.database.query(
      `insert into task_schedules as old (prefix, ${columns})
       select $1, ${columns} from json_populate_record(null::task_schedules, $2)
       on conflict (id) ${onConflict} returning ${COLUMNS}`,
      [
        schedule.declared ? this.declaredPrefix : this.prefix,
        JSON.stringify(schedule),
      ],
    );
  }

  /** A table with a row for each kind of schedule, so that each kind is read in the order of its index. */
  private kinds({ runTime, declared }: FiredNames): string {
    return `(values (${literal(this.prefix)}, ${literalArray(runTime)}),
                    (${literal(this.declaredPrefix)}, ${literalArray(declared)})) as kind(prefix, names)`;
  }
}
