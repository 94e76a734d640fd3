import { SMALL_PAYLOAD } from '../jobs.js';

// Lua for `RedisJobs`, on BullMQ's own keys. In every script ARGV[1] is the queue's key prefix, and the
// comment above a script lists the arguments that follow it.

const SHARED = `
local base = ARGV[1]
local active

local function placeOf(id)
  if redis.call('EXISTS', base .. id) == 0 then return nil end
  if redis.call('ZSCORE', base .. 'prioritized', id) then return 'waiting' end
  for _, place in ipairs({ 'completed', 'delayed', 'failed' }) do
    if redis.call('ZSCORE', base .. place, id) then return place end
  end
  if not active then
    active = {}
    for _, each in ipairs(redis.call('LRANGE', base .. 'active', 0, -1)) do active[each] = true end
  end
  return active[id] and 'active' or 'waiting'
end

-- Reads the flag without decoding the envelope. The payload cannot match, since all its quotes are escaped.
local function roundOf(data)
  return tonumber(string.match(data, '"round":(%d+)') or 0)
end

local function putInLine(id, priority)
  local turn = redis.call('INCR', base .. 'pc') % 0x100000000
  redis.call('ZADD', base .. 'prioritized', priority * 0x100000000 + turn, id)
end

local function wakeWorkers()
  redis.call('ZADD', base .. 'marker', 0, '0')
end
`;

/** For each job: id, name, data, opts, timestamp, delay, priority. */
const addJobs = `
local waiting, delayed
for i = 2, #ARGV, 7 do
  local id, name, data, opts, timestamp, delay, priority = unpack(ARGV, i, i + 6)
  if redis.call('EXISTS', base .. id) == 0 then
    redis.call('HSET', base .. id, 'name', name, 'data', data, 'opts', opts,
      'timestamp', timestamp, 'delay', delay, 'priority', priority)
    if delay == '0' then
      putInLine(id, priority)
      waiting = true
    else
      -- The low bits keep the order of jobs that are due in the same millisecond.
      local first = (timestamp + delay) * 0x1000
      local last = redis.call('ZREVRANGEBYSCORE', base .. 'delayed', first + 0xfff, first, 'WITHSCORES', 'LIMIT', 0, 1)[2]
      redis.call('ZADD', base .. 'delayed', last and math.min(last + 1, first + 0xfff) or first, id)
      delayed = true
    end
  end
end
if waiting then wakeWorkers() end
if delayed then
  local next = redis.call('ZRANGE', base .. 'delayed', 0, 0, 'WITHSCORES')[2]
  redis.call('ZADD', base .. 'marker', next / 0x1000, '1')
end
`;

/** The ids. Gives id, place and fields for each job that exists. */
const readJobs = `
local found = {}
for i = 2, #ARGV do
  local place = placeOf(ARGV[i])
  if place then
    found[#found + 1] = { ARGV[i], place, redis.call('HMGET', base .. ARGV[i], 'name', 'data', 'opts', 'priority',
      'timestamp', 'progress', 'atm', 'processedOn', 'finishedOn', 'returnvalue', 'failedReason') }
  end
end
return found
`;

/** The ids. Gives id, place, round and whether it is followed, for each job that exists. */
const locateJobs = `
local found = {}
for i = 2, #ARGV do
  local place = placeOf(ARGV[i])
  if place then
    found[#found + 1] = { ARGV[i], place, roundOf(redis.call('HGET', base .. ARGV[i], 'data')),
      redis.call('HEXISTS', base .. ARGV[i], 'followed') }
  end
end
return found
`;

/** A place, its key, a cursor and the `ScanFilter` as JSON. Gives the next cursor, and any `ScannedJob`s as JSON. */
const scanJobs = `
local place, key, filter = ARGV[2], ARGV[3], cjson.decode(ARGV[5])
local cursor, ids, step, found = '0', nil, 1, {}
if key == 'active' or key == 'wait' then
  ids = redis.call('LRANGE', base .. key, 0, -1)
else
  cursor, ids = unpack(redis.call('ZSCAN', base .. key, ARGV[4], 'COUNT', 500))
  step = 2
end

local function has(text, part)
  return not part or string.find(text or '', part, 1, true)
end

-- The whole envelope is searched, since decoding it for its payload would take longer.
local function mayHaveText(text)
  local pieces = filter.payload or {}
  if not pieces[1] then return true end
  text = string.lower(text)
  return has(text, pieces[1]) or (pieces[2] and has(text, pieces[2]))
end

local needsEnvelope = filter.caller[1] or filter.withCaller or filter.payload
for i = 1, #ids, step do
  local name, timestamp, finished, reason, text = unpack(redis.call('HMGET', base .. ids[i],
    'name', 'timestamp', 'finishedOn', 'failedReason', (needsEnvelope or place ~= 'completed') and 'data' or 'name'))
  if name and name == (filter.name or name) and tonumber(timestamp) >= (filter.since or 0) and mayHaveText(text) then
    local data = (needsEnvelope or has(text, '"cancel":')) and cjson.decode(text) or {}
    if has(data.caller, filter.caller[1]) and has(data.caller, filter.caller[2]) then
      found[#found + 1] = { id = ids[i], name = name, place = place, createdAt = tonumber(timestamp),
        finishedAt = tonumber(finished), cancel = data.cancel,
        -- Lua counts bytes, and a character has up to three.
        error = reason and string.sub(reason, 1, 3 * filter.errorLength) or nil,
        caller = filter.withCaller and data.caller or nil,
        payload = filter.payload and #(data.payload or '') <= ${SMALL_PAYLOAD} and data.payload or nil }
    end
  end
end
return { cursor, #found > 0 and cjson.encode(found) }
`;

/** The `Amendment` as JSON, the time, and the ids. Gives the ids of those that were moved. */
const amendJobs = `
local amendment, now = cjson.decode(ARGV[2]), ARGV[3]
local flags, to, from, moved = amendment.flags, amendment.to, {}, {}
for _, place in ipairs(amendment.from) do from[place] = true end

for i = 4, #ARGV do
  local id = ARGV[i]
  local key, place = base .. id, placeOf(id)
  local text = place and redis.call('HGET', key, 'data')
  if text and (not flags.round or roundOf(text) < flags.round) then
    local data = cjson.decode(text)
    for flag, value in pairs(flags) do
      if value == cjson.null then data[flag] = nil else data[flag] = value end
    end
    redis.call('HSET', key, 'data', cjson.encode(data))
    -- Also as a field of its own, so that recording a success need not read the envelope.
    if flags.followed then redis.call('HSET', key, 'followed', 1) end

    if from[place] then
      if redis.call('ZREM', base .. (place == 'waiting' and 'prioritized' or place), id) == 0 then
        redis.call('LREM', base .. 'wait', 0, id)
      end
      if to.place == 'failed' then
        redis.call('HSET', key, 'failedReason', to.error, 'finishedOn', now)
        redis.call('ZADD', base .. 'failed', now, id)
      else
        redis.call('HDEL', key, 'finishedOn')
        redis.call('HSET', key, 'delay', 0)
        if to.afresh then redis.call('HDEL', key, 'atm', 'stc', 'failedReason') end
        putInLine(id, redis.call('HGET', key, 'priority') or 0)
        wakeWorkers()
      end
      redis.call('XADD', base .. 'events', 'MAXLEN', '~', 10000, '*', 'event', to.place, 'jobId', id)
      moved[#moved + 1] = id
    end
  end
end
return moved
`;

/** The job's id, its lock's token and its `RunRecord` as JSON. Gives 1 if the lock is held and the record was stored. */
const saveRecord = `
local base, id, token, record = unpack(ARGV)
if redis.call('GET', base .. id .. ':lock') ~= token then return 0 end
redis.call('HSET', base .. id, 'progress', record)
redis.call('XADD', base .. 'events', 'MAXLEN', '~', 10000, '*', 'event', 'progress', 'jobId', id, 'data', record)
return 1
`;

/** A place, a time and the ids. Removes the jobs that ended in that place up to that time, and gives their ids. */
const removeEnded = `
local base, place, time, removed = ARGV[1], ARGV[1] .. ARGV[2], tonumber(ARGV[3]), {}
for i = 4, #ARGV do
  local endedAt = redis.call('ZSCORE', place, ARGV[i])
  if endedAt and tonumber(endedAt) <= time then
    redis.call('ZREM', place, ARGV[i])
    redis.call('DEL', base .. ARGV[i], base .. ARGV[i] .. ':logs')
    removed[#removed + 1] = ARGV[i]
  end
end
return removed
`;

/** The id of the event to begin at, and the jobs' ids. Goes through a page of the events, and gives where the next page begins. */
const removeEvents = `
local events, wanted = ARGV[1] .. 'events', {}
for i = 3, #ARGV do wanted[ARGV[i]] = true end
local page = redis.call('XRANGE', events, ARGV[2], '+', 'COUNT', 500)
for _, event in ipairs(page) do
  local fields = event[2]
  for i = 1, #fields, 2 do
    if fields[i] == 'jobId' and wanted[fields[i + 1]] then redis.call('XDEL', events, event[1]) end
  end
end
return #page == 500 and page[500][1]
`;

export const SCRIPTS = {
  removeEvents,
  removeEnded,
  saveRecord,
  addJobs: SHARED + addJobs,
  readJobs: SHARED + readJobs,
  locateJobs: SHARED + locateJobs,
  scanJobs: SHARED + scanJobs,
  amendJobs: SHARED + amendJobs,
};
