import type { Redis } from 'ioredis';
import type { Place } from '../../task-life.js';
import type { NewJob } from '../envelope.js';
import {
  Jobs,
  type Amendment,
  type JobRecord,
  type Location,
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

  async read(
    queue: string,
    ids: string[],
  ): Promise<(JobRecord & { place: Place })[]> {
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

  async locate(queue: string, ids: string[]): Promise<Location[]> {
    type Found = [string, Place, number];
    const found = await this.run<Found[]>('locateJobs', queue, ids);
    return found.map(([id, place, round]) => ({ id, place, round }));
  }

  amend(queue: string, ids: string[], amendment: Amendment): Promise<string[]> {
    const change = [JSON.stringify(amendment), Date.now()];
    return this.run('amendJobs', queue, [...change, ...ids]);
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
    return Object(this.redis)[script](this.key(queue, ''), rest);
  }
}
