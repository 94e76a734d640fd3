import { raw2NextJobData, type RedisQueueBackend } from 'bullmq';
import {
  Claims,
  unserved,
  type ClaimOptions,
  type Request,
  type Round,
} from '../claims.js';

/** ARGV: the queue's key prefix, the requests as JSON, the time, the lock's length, and whether the worker has a rate limit. */
const EXCHANGE = `
local base, now = ARGV[1], ARGV[3]
local done, tokens, jobs = {}, {}, {}

for _, request in ipairs(cjson.decode(ARGV[2])) do
  local id = request.id
  local key = id and base .. id
  local isDone = id and redis.call('GET', key .. ':lock') == request.token and redis.call('LREM', base .. 'active', -1, id) == 1
  if isDone then
    redis.call('DEL', key .. ':lock')
    redis.call('HINCRBY', key, 'atm', 1)
    redis.call('HSET', key, 'returnvalue', request.result, 'finishedOn', now)
    redis.call('ZADD', base .. 'completed', now, id)
    redis.call('XADD', base .. 'events', '*', 'event', 'completed', 'jobId', id, 'returnvalue', request.result, 'prev', 'active')
    done[#done + 1] = id
  end
  if request.next and (isDone or not id) then tokens[#tokens + 1] = request.token end
end
if #done > 0 then
  redis.call('SREM', base .. 'stalled', unpack(done))
  redis.call('XTRIM', base .. 'events', 'MAXLEN', '~', 10000)
end

local paused, concurrency, max = unpack(redis.call('HMGET', base .. 'meta', 'paused', 'concurrency', 'max'))
local nextDue = math.floor((redis.call('ZRANGE', base .. 'delayed', 0, 0, 'WITHSCORES')[2] or 0) / 0x1000)
local isPlain = not (paused or concurrency or max or ARGV[5] == 'true' or (nextDue > 0 and nextDue <= tonumber(now))
  or redis.call('EXISTS', base .. 'wait') == 1)

if isPlain and #tokens > 0 then
  local line = redis.call('ZPOPMIN', base .. 'prioritized', #tokens)
  for i = 1, #line / 2 do
    local id, token = line[2 * i - 1], tokens[i]
    local key = base .. id
    redis.call('LPUSH', base .. 'active', id)
    redis.call('SET', key .. ':lock', token, 'PX', ARGV[4])
    redis.call('HSET', key, 'processedOn', now)
    redis.call('HINCRBY', key, 'ats', 1)
    redis.call('XADD', base .. 'events', '*', 'event', 'active', 'jobId', id, 'prev', 'waiting')
    jobs[i] = { id, token, redis.call('HGETALL', key) }
  end
  if redis.call('EXISTS', base .. 'prioritized') == 1 then
    redis.call('ZADD', base .. 'marker', 0, '0')
  else
    redis.call('DEL', base .. 'pc')
  end
end
return cjson.encode({ done = done[1] and done, jobs = jobs[1] and jobs, nextDue = nextDue, isPlain = isPlain })
`;

interface Reply {
  done?: string[];
  jobs?: [id: string, token: string, fields: string[]][];
  nextDue: number;
  /** Whether there was only the line to look at: no pause, no limit, and no job due or put back. */
  isPlain: boolean;
}

/** One script. Where the queue's state is not plain, BullMQ's own claims the successors. */
export class RedisClaims extends Claims {
  private readonly clients = new WeakSet<object>();

  constructor(
    private readonly backend: RedisQueueBackend,
    private readonly base: string,
    private readonly options: ClaimOptions,
  ) {
    super();
  }

  protected async exchange(requests: Request[]): Promise<Round> {
    const client = await this.backend.client;
    if (!this.clients.has(client))
      client.defineCommand('exchangeJobs', { numberOfKeys: 0, lua: EXCHANGE });
    this.clients.add(client);
    // BullMQ stores a result as JSON.
    const stored = requests.map((each) => ({
      ...each,
      result: JSON.stringify(each.result),
    }));
    const { lockDuration, limiter } = this.options;
    const {
      done = [],
      jobs = [],
      nextDue,
      isPlain,
    }: Reply = JSON.parse(
      await client.runCommand('exchangeJobs', [
        this.base,
        JSON.stringify(stored),
        Date.now(),
        lockDuration,
        String(Boolean(limiter)),
      ]),
    );
    const round: Round = {
      done,
      jobs: jobs.map(([id, token, fields]) =>
        Object.assign(raw2NextJobData([fields])[0], { id, token }),
      ),
      limitedMs: 0,
      nextDue,
    };
    if (isPlain) return round;

    round.nextDue = 0;
    // What was recorded must reach the worker, however this goes.
    await Promise.allSettled(
      unserved(requests, round).map(async ({ token }) => {
        const [job, id, limitedMs = 0, due = 0] =
          await this.backend.moveToActive(token);
        if (job) round.jobs.push(Object.assign(job, { id, token }));
        else Object.assign(round, { limitedMs, nextDue: due });
      }),
    );
    return round;
  }
}
