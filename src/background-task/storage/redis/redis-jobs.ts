import type { Redis } from 'ioredis';
import type { Place } from '../../task-life.js';
import type { NewJob, RunRecord, TaskJob } from '../envelope.js';
import {
  Jobs,
  type Amendment,
  type EndPlace,
  type PlacedJob,
  type Location,
  type ScanFilter,
  type ScannedJob,
} from '../jobs.js';
import { inTime, rethrowAsUnavailable } from '../outage.js';
import { SCRIPTS } from './redis-scripts.js';

type Script = keyof typeof SCRIPTS;
type Argument = string | number;

/** Jobs as BullMQ's hashes and sorted sets. */
export class RedisJobs extends Jobs {
  constructor(
    private readonly redis: Redis,
    private readonly prefix: string,
  ) {
    super();
    for (const [name, lua] of Object.entries(SCRIPTS))
      redis.defineCommand(name, { numberOfKeys: 0, lua });
  }

  async add(queue: string, jobs: NewJob[]): Promise<void> {
    const fields = jobs.flatMap(({ name, data, opts }) => [
      opts.jobId,
      name,
      JSON.stringify(data),
      JSON.stringify(opts),
      opts.timestamp,
      opts.delay,
      opts.priority,
    ]);
    await this.send('addJobs', queue, fields).catch(rethrowAsUnavailable);
  }

  protected async readPage(queue: string, ids: string[]): Promise<PlacedJob[]> {
    type Found = [string, Place, string[]];
    const found = await this.run<Found[]>('readJobs', queue, ids);
    return found.map(([id, place, fields]) => {
      const [name, data, opts, priority, timestamp, progress] = fields;
      const [made, processedOn, finishedOn, result, error] = fields.slice(6);
      return {
        id,
        queueName: queue,
        place,
        name,
        data: JSON.parse(data),
        opts: JSON.parse(opts),
        priority: Number(priority),
        timestamp: Number(timestamp),
        progress: JSON.parse(progress),
        attemptsMade: Number(made),
        processedOn: Number(processedOn) || undefined,
        finishedOn: Number(finishedOn) || undefined,
        returnvalue: JSON.parse(result),
        failedReason: error ?? undefined,
      };
    });
  }

  protected async locatePage(
    queue: string,
    ids: string[],
  ): Promise<Location[]> {
    type Found = [string, Place, number, number];
    const found = await this.run<Found[]>('locateJobs', queue, ids);
    return found.map(([id, place, round, followed]) => ({
      id,
      place,
      round,
      followed: followed === 1,
    }));
  }

  protected amendPage(
    queue: string,
    ids: string[],
    amendment: Amendment,
  ): Promise<string[]> {
    const change = [JSON.stringify(amendment), Date.now()];
    return this.run('amendJobs', queue, [...change, ...ids]);
  }

  async saveRecord(
    { queueName, id = '', token = '' }: TaskJob,
    record: RunRecord,
  ): Promise<boolean> {
    const args = [id, token, JSON.stringify(record)];
    return (await this.run('saveRecord', queueName, args)) === 1;
  }

  async endedSince(
    queue: string,
    time: number,
    limit: number,
  ): Promise<string[]> {
    const latest = ['completed', 'failed'].map((place) =>
      this.redis.zrevrangebyscore(
        this.key(queue, place),
        '+inf',
        time,
        'LIMIT',
        0,
        limit,
      ),
    );
    return (await inTime(Promise.all(latest))).flat();
  }

  endedUntil(
    queue: string,
    place: EndPlace,
    time: number,
    { skip, take }: { skip: number; take: number },
  ): Promise<string[]> {
    const key = this.key(queue, place);
    return inTime(
      this.redis.zrangebyscore(key, '-inf', time, 'LIMIT', skip, take),
    );
  }

  removeEnded(
    queue: string,
    place: EndPlace,
    time: number,
    ids: string[],
  ): Promise<string[]> {
    return this.run('removeEnded', queue, [place, time, ...ids]);
  }

  async removeEvents(queue: string, ids: string[]): Promise<void> {
    for (let from: string | null = '-'; from;)
      from = await this.run<string | null>('removeEvents', queue, [
        from,
        ...ids,
      ]);
  }

  /** A small page at a time, since Redis serves nobody else while a script runs. */
  async *scan(
    queue: string,
    places: Place[],
    filter: ScanFilter,
  ): AsyncIterable<ScannedJob[]> {
    for (const place of places) {
      for (const key of place === 'waiting'
        ? ['prioritized', 'wait']
        : [place]) {
        const pageAt = (cursor: string): Promise<string[]> =>
          this.run('scanJobs', queue, [
            place,
            key,
            cursor,
            JSON.stringify(filter),
          ]);
        for (let page = await pageAt('0'); ;) {
          const [cursor, jobs] = page;
          // Redis reads the next page while the caller works on this one.
          const next = cursor === '0' ? undefined : pageAt(cursor);
          next?.catch(() => {}); // in case the caller throws before it is awaited
          if (jobs) yield JSON.parse(jobs);
          if (!next) break;
          page = await next;
        }
      }
    }
  }

  async dueAt(queue: string, id: string): Promise<number> {
    const score = await inTime(
      this.redis.zscore(this.key(queue, 'delayed'), id),
    );
    return score ? Math.floor(Number(score) / 0x1000) : Date.now();
  }

  async count(queue: string, place: Place): Promise<number> {
    const { redis } = this;
    const counts =
      place === 'waiting'
        ? [
            redis.zcard(this.key(queue, 'prioritized')),
            redis.llen(this.key(queue, 'wait')),
          ]
        : [
            redis[place === 'active' ? 'llen' : 'zcard'](
              this.key(queue, place),
            ),
          ];
    return (await inTime(Promise.all(counts))).reduce((a, b) => a + b);
  }

  async queues(): Promise<string[]> {
    const match = this.key('*', 'meta');
    const names = new Set<string>();
    for await (const keys of this.redis.scanStream({ match, count: 10_000 })) {
      for (const key of keys)
        names.add(key.slice(this.prefix.length + 1, -':meta'.length));
    }
    return [...names].filter((name) => !name.includes(':'));
  }

  private key(queue: string, suffix: string): string {
    return `${this.prefix}:${queue}:${suffix}`;
  }

  private run<T>(script: Script, queue: string, rest: Argument[]): Promise<T> {
    return inTime(this.send(script, queue, rest));
  }

  private send<T>(script: Script, queue: string, rest: Argument[]): Promise<T> {
    // `defineCommand` has added each script to the client as a method.
    return Reflect.get(this.redis, script).call(
      this.redis,
      this.key(queue, ''),
      rest,
    );
  }
}
