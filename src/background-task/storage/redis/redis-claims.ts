import type { RedisQueueBackend } from 'bullmq';
import {
  Claims,
  unserved,
  type ClaimOptions,
  type Request,
  type Round,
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

/** Whether a worker of version 1 has put this delayed job back. The payload's own quotes are escaped. */
const IS_PUT_BACK = `
local function isPutBack(id)
  local started = id and redis.call('HGET', ARGV[1] .. id, 'ats')
  local data = started and redis.call('HGET', ARGV[1] .. id, 'data')
  return data and string.find(data, '"v":2[,}]') and tonumber(started) > tonumber(string.match(data, '"look":(%d+)') or 0)
end
`;

/** Makes the next delayed job due if it was put back, and wakes no worker. ARGV: the queue's key prefix. */
const HASTEN = `${IS_PUT_BACK}
local id = redis.call('ZRANGE', ARGV[1] .. 'delayed', 0, 0)[1]
if isPutBack(id) then redis.call('ZADD', ARGV[1] .. 'delayed', 0x1000, id) end
`;

/** ARGV: the queue's key prefix, the requests as JSON, the time, the lock's length, and whether the worker has a rate limit. */
const EXCHANGE = `${IS_PUT_BACK}
local base, now = ARGV[1], ARGV[3]
local active, events = base .. 'active', base .. 'events'
local done, locks, scored, tokens, jobs = {}, {}, {}, {}, {}

for _, request in ipairs(cjson.decode(ARGV[2])) do
  local token, wantsNext, id, attempts, result = unpack(request)
  local lock = id and base .. id .. ':lock'
  local isDone = id and redis.call('GET', lock) == token and redis.call('LREM', active, '-1', id) == 1
  if isDone then
    redis.call('HSET', base .. id, 'returnvalue', result, 'finishedOn', now, 'atm', attempts)
    redis.call('XADD', events, '*', 'event', 'completed', 'jobId', id, 'returnvalue', result)
    done[#done + 1], locks[#locks + 1] = id, lock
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
    -- Also for the last job, as BullMQ does. Or a job that is put back would always return to the same worker.
    redis.call('ZADD', base .. 'marker', 0, '0')
  else
    redis.call('DEL', base .. 'pc')
  end
end
return cjson.encode({ done = done[1] and done, jobs = jobs[1] and jobs, nextDue = nextDue, isPlain = isPlain,
  hasPutBack = #jobs == 0 and isPutBack(delayed[1]) })
`;

/** With its `FIELDS` as they were before the claim. */
type Claimed = [id: string, token: string, fields: (string | false)[]];

interface Reply {
  done?: string[];
  jobs?: Claimed[];
  nextDue: number;
  /** Whether there was only the line to look at: no pause, no limit, and no job due or requeued. */
  isPlain: boolean;
  hasPutBack?: boolean;
}

/** One script. Where the queue's state is not plain, BullMQ's own claims the successors. */
export class RedisClaims extends Claims {
  private readonly clients = new WeakSet<object>();

  constructor(
    private readonly backend: RedisQueueBackend,
    private readonly base: string,
    private readonly options: ClaimOptions,
  ) {
    super(options);
  }

  protected async exchange(requests: Request[]): Promise<Round> {
    const client = await this.backend.client;
    if (!this.clients.has(client)) {
      client.defineCommand('exchangeJobs', { numberOfKeys: 0, lua: EXCHANGE });
      client.defineCommand('hastenJob', { numberOfKeys: 0, lua: HASTEN });
      this.clients.add(client);
    }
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
      hasPutBack,
    }: Reply = JSON.parse(
      await client.runCommand('exchangeJobs', [
        this.base,
        JSON.stringify(stored),
        now,
        lockDuration,
        String(Boolean(limiter)),
      ]),
    );
    const round: Round = {
      done,
      jobs: jobs.map((job) => toJob(job, now)),
      limitedMs: 0,
      nextDue,
    };
    if (isPlain && !hasPutBack) return round;

    // What was recorded must reach the worker, however the rest goes.
    const idle = unserved(requests, round);
    if (!isPlain) {
      round.nextDue = 0;
      await Promise.allSettled(idle.map((slot) => this.claim(slot, round)));
    }
    // BullMQ tells no `nextDue` while a pause or a limit leaves no room.
    if (hasPutBack && idle[0] && !round.jobs[0] && round.nextDue > 0) {
      await client
        .runCommand('hastenJob', [this.base])
        .then(() => this.claim(idle[0], round))
        .catch(() => {});
    }
    return round;
  }

  private async claim({ token }: Request, round: Round): Promise<void> {
    const [job, id, limitedMs = 0, nextDue = 0] =
      await this.backend.moveToActive(token);
    if (job) round.jobs.push(Object.assign(job, { id, token }));
    else Object.assign(round, { limitedMs, nextDue });
  }
}

function toJob(
  [id, token, fields]: Claimed,
  processedOn: number,
): Round['jobs'][number] {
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
