-- One pool's records, and the totals and indexes over them. It judges nothing.
-- KEYS: the pool's epochs, and the rules of the node that asks. Other keys share their hash tag.

local BASE = string.sub(KEYS[1], 1, -1 - #'epochs')
local QUEUED, GRANTED, RINGING, ANSWERED = 1, 2, 3, 4
local ANSWERED_LAST = 8e15 -- above every time in microseconds, and still exact as a double

local cached_now, cached_rules
local tallies = {}
local announced = 0

-- In microseconds, by this server's clock: the nodes' own clocks are never compared.
local function now()
  if not cached_now then
    local time = redis.call('TIME')
    cached_now = time[1] * 1e6 + time[2]
  end
  return cached_now
end

local function rules()
  cached_rules = cached_rules or cjson.decode(redis.call('GET', KEYS[2]))
  return cached_rules
end

local function standing_of(kind)
  local standings = rules().standings
  return standings[kind] or standings['']
end

-- An account is a callee's instance of the pool, or '' for the pool as a whole.
local function tally_of(account)
  if not tallies[account] then
    local packed = redis.call('HGET', BASE .. 'tallies', account)
    local units, held, waiting = 0, {}, {}
    if packed then units, held, waiting = cmsgpack.unpack(packed) end
    tallies[account] = {units = units, held = held, waiting = waiting}
  end
  return tallies[account]
end

local function count(account, call, sign)
  local tally, kind = tally_of(account), call.kind
  if call.stage == QUEUED then
    local calls = (tally.waiting[kind] or 0) + sign
    tally.waiting[kind] = calls > 0 and calls or nil
  else
    local held = tally.held[kind] or {0, 0}
    tally.units = tally.units + sign * call.units
    tally.held[kind] = held[1] + sign > 0 and {held[1] + sign, held[2] + sign * call.units} or nil
  end
  if next(tally.held) or next(tally.waiting) then
    local packed = cmsgpack.pack(tally.units, tally.held, tally.waiting)
    redis.call('HSET', BASE .. 'tallies', account, packed)
  else
    redis.call('HDEL', BASE .. 'tallies', account)
  end
end

local function unpack_call(node, id, packed)
  local account, kind, units, protected, call_id, callee, stage, since, epoch, untold =
    cmsgpack.unpack(packed)
  return {
    node = node, id = id, account = account, kind = kind, units = units, protected = protected,
    call_id = call_id, callee = callee, stage = stage, since = since, epoch = epoch,
    untold = untold, -- how many of its victims have yet to be told
  }
end

local function find(node, id)
  local packed = redis.call('HGET', BASE .. 'calls:' .. node, id)
  return packed and unpack_call(node, id, packed)
end

local function save(call)
  redis.call('HSET', BASE .. 'calls:' .. call.node, call.id, cmsgpack.pack(
    call.account, call.kind, call.units, call.protected, call.call_id, call.callee, call.stage,
    call.since, call.epoch, call.untold))
end

local function reference(call)
  return call.node .. ' ' .. call.id
end

local function follow(member)
  return find(string.match(member, '^(%S+) (.*)$'))
end

local function index_key(index, account, kind)
  return BASE .. index .. ':' .. account .. ':' .. kind
end

-- Queues run oldest first. Victims run ringing before answered, then newest first.
local function order_of(call)
  if call.stage == QUEUED then return call.since end
  return (call.stage == ANSWERED and ANSWERED_LAST or 0) - call.since
end

local function index(call, sign)
  local queued = call.stage == QUEUED
  if call.protected then
    if queued and sign > 0 then
      redis.call('SADD', BASE .. 'protected:' .. call.account, reference(call))
    else
      redis.call('SREM', BASE .. 'protected:' .. call.account, reference(call))
    end
  end
  if not queued and (call.protected or call.units == 0) then return end
  local key = index_key(queued and 'queue' or 'victims', call.account, call.kind)
  if sign > 0 then
    redis.call('ZADD', key, order_of(call), reference(call))
  else
    redis.call('ZREM', key, reference(call))
  end
end

local function indexed(name, account, kind, first, last)
  local calls = {}
  for i, member in ipairs(redis.call('ZRANGE', index_key(name, account, kind), first, last)) do
    calls[i] = follow(member)
  end
  return calls
end

-- A node of a release without this index may have taken a call out of the queue.
local function protected_waiting(account)
  local calls = {}
  for _, member in ipairs(redis.call('SMEMBERS', BASE .. 'protected:' .. account)) do
    local call = follow(member)
    if call and call.stage == QUEUED then calls[#calls + 1] = call end
  end
  return calls
end

local function file(call, sign)
  count(call.account, call, sign)
  if call.account ~= '' then count('', call, sign) end
  index(call, sign)
  if call.stage == QUEUED then
    local anyone = next(tally_of(call.account).waiting)
    redis.call(anyone and 'SADD' or 'SREM', BASE .. 'queues', call.account)
  end
end

local function add(call)
  save(call)
  file(call, 1)
end

local function remove(call)
  redis.call('HDEL', BASE .. 'calls:' .. call.node, call.id)
  file(call, -1)
end

-- It stays until the call's node acknowledges it. Later news of a call replaces earlier news.
local function announce(happening, call, by)
  announced = announced + 1
  redis.call('HSET', BASE .. 'news:' .. call.node, call.id, cmsgpack.pack(
    happening, now(), announced,
    by and by.call_id or '', by and by.kind or '', by and reference(by) or ''))
end
