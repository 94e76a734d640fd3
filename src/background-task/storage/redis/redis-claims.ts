import type { RedisQueueBackend } from 'bullmq';
import {
  Claims,
  unserved,
  type ClaimOptions,
  type SlotRequest,
  type ExchangeReply,
} from '../claims.js';

const FIELDS = [
  'ats',
  'name',
  'data',
  'opts',
  'progress',
  'priority',
  'timestamp',
  'atm',
  'stc',
  'rjk',
  'failedReason',
  'stacktrace',
];

/**
 * Records the successes, and then claims the next jobs if the queue is plain: see `ScriptReply.isPlain`.
 * ARGV has the queue's key prefix, the requests as JSON, the time, how long a lock lasts, and whether
 * the worker has a rate limit.
 */
const EXCHANGE = `
local base, now = ARGV[1], ARGV[3]
local active, events = base .. 'active', base .. 'events'
local done, followed, locks, scored, tokens, jobs = {}, {}, {}, {}, {}, {}

for _, request in ipairs(cjson.decode(ARGV[2])) do
  local token, wantsNext, id, attempts, result = unpack(request)
  local lock = id and base .. id .. ':lock'
  local isDone = id and redis.call('GET', lock) == token and redis.call('LREM', active, '-1', id) == 1
  if isDone then
    redis.call('HSET', base .. id, 'returnvalue', result, 'finishedOn', now, 'atm', attempts)
    redis.call('XADD', events, '*', 'event', 'completed', 'jobId', id, 'returnvalue', result)
    done[#done + 1], locks[#locks + 1] = id, lock
    if redis.call('HEXISTS', base .. id, 'followed') == 1 then followed[#followed + 1] = id end
    scored[2 * #done - 1], scored[2 * #done] = now, id
  end
  if wantsNext and (isDone or not id) then tokens[#tokens + 1] = token end
end
if #done > 0 then
  redis.call('DEL', unpack(locks))
  redis.call('ZADD', base .. 'completed', unpack(scored))
  redis.call('SREM', base .. 'stalled', unpack(done))
  redis.call('XTRIM', events, 'MAXLEN', '~', '10000')
end

local paused, concurrency, max = unpack(redis.call('HMGET', base .. 'meta', 'paused', 'concurrency', 'max'))
local delayed = redis.call('ZRANGE', base .. 'delayed', 0, 0, 'WITHSCORES')
local nextDue = math.floor((delayed[2] or 0) / 0x1000)
local isPlain = not (paused or concurrency or max or ARGV[5] == 'true' or (nextDue > 0 and nextDue <= tonumber(now))
  or redis.call('EXISTS', base .. 'wait') == 1)

if isPlain and #tokens > 0 then
  local line, ids = redis.call('ZPOPMIN', base .. 'prioritized', #tokens), {}
  for i = 1, #line / 2 do
    local id, token = line[2 * i - 1], tokens[i]
    local key = base .. id
    local fields = redis.call('HMGET', key, '${FIELDS.join("', '")}')
    redis.call('HSET', key, 'processedOn', now, 'ats', string.format('%d', (fields[1] or 0) + 1))
    redis.call('SET', key .. ':lock', token, 'PX', ARGV[4])
    redis.call('XADD', events, '*', 'event', 'active', 'jobId', id)
    ids[i], jobs[i] = id, { id, token, fields }
  end
  if #ids > 0 then
    redis.call('LPUSH', active, unpack(ids))
    -- The marker wakes another worker. BullMQ sets it after the last job too, so that a job which is put back can go elsewhere.
    redis.call('ZADD', base .. 'marker', 0, '0')
  else
    redis.call('DEL', base .. 'pc')
  end
end
return cjson.encode({ done = done[1] and done, jobs = jobs[1] and jobs, nextDue = nextDue, isPlain = isPlain,
  followed = followed[1] and followed })
`;

/**
 * Idle workers wait for an entry in the queue's `marker` key, so adding an entry wakes a worker. This is a script
 * because BullMQ's client has no `zadd`. ARGV has the queue's key prefix.
 */
const WAKE = `redis.call('ZADD', ARGV[1] .. 'marker', 0, '0')`;

/** A claimed job, with its `FIELDS` as they were before the claim. */
type Claimed = [id: string, token: string, fields: (string | false)[]];

interface ScriptReply {
  done?: string[];
  followed?: string[];
  jobs?: Claimed[];
  nextDue: number;
  /** Whether the queue has no pause, no limit, no delayed job that is due, and no job that was put back at the front. */
  isPlain: boolean;
}

/** An exchange on Redis is one script. Where the queue is not plain, BullMQ's own script makes the claims. */
export class RedisClaims extends Claims {
  private readonly clients = new WeakSet<object>();

  constructor(
    private readonly backend: RedisQueueBackend,
    private readonly base: string,
    private readonly options: ClaimOptions,
  ) {
    super(options);
  }

  async wakeWorkers(): Promise<void> {
    const client = await this.client();
    await client.runCommand('wakeWorkers', [this.base]);
  }

  protected async exchange(requests: SlotRequest[]): Promise<ExchangeReply> {
    const client = await this.client();
    const now = Date.now();
    // BullMQ stores a result as JSON.
    const stored = requests.map(({ token, next, id, attempts, result }) =>
      id
        ? [token, next, id, String(attempts), JSON.stringify(result)]
        : [token, next],
    );
    const { lockDuration, limiter } = this.options;
    const {
      done = [],
      jobs = [],
      nextDue,
      isPlain,
      followed = [],
    }: ScriptReply = JSON.parse(
      await client.runCommand('exchangeJobs', [
        this.base,
        JSON.stringify(stored),
        now,
        lockDuration,
        String(Boolean(limiter)),
      ]),
    );
    const reply: ExchangeReply = {
      done,
      followed,
      jobs: jobs.map((job) => toJob(job, now)),
      limitedMs: 0,
      nextDue,
    };
    if (isPlain) return reply;

    // What the script has recorded must reach the worker, even if these claims fail.
    reply.nextDue = 0;
    await Promise.allSettled(
      unserved(requests, reply).map((slot) => this.claim(slot, reply)),
    );
    return reply;
  }

  private async client(): RedisQueueBackend['client'] {
    const client = await this.backend.client;
    if (!this.clients.has(client)) {
      client.defineCommand('exchangeJobs', { numberOfKeys: 0, lua: EXCHANGE });
      client.defineCommand('wakeWorkers', { numberOfKeys: 0, lua: WAKE });
      this.clients.add(client);
    }
    return client;
  }

  private async claim(
    { token }: SlotRequest,
    reply: ExchangeReply,
  ): Promise<void> {
    const [job, id, limitedMs = 0, nextDue = 0] =
      await this.backend.moveToActive(token);
    if (job) reply.jobs.push(Object.assign(job, { id, token }));
    else Object.assign(reply, { limitedMs, nextDue });
  }
}

function toJob(
  [id, token, fields]: Claimed,
  processedOn: number,
): ExchangeReply['jobs'][number] {
  const [started, name, data, opts, progress, priority, timestamp] = fields;
  const [made, stalls, scheduler, failedReason, stacktrace] = fields.slice(7);
  return {
    id,
    token,
    name: name || '',
    data: data || '{}',
    opts: JSON.parse(opts || '{}'),
    progress: JSON.parse(progress || '0'),
    priority: Number(priority),
    delay: 0,
    timestamp: Number(timestamp),
    processedOn,
    attemptsStarted: Number(started) + 1,
    attemptsMade: Number(made),
    stalledCounter: Number(stalls),
    repeatJobKey: scheduler || undefined,
    failedReason: failedReason || '',
    stacktrace: stacktrace || undefined,
    returnvalue: 'null',
  };
}
