-- One pool's records, and the totals and indexes over them. It decides nothing.
-- Three stored names are older than the code's: the key 'tallies' holds the totals, the key 'news'
-- the notifications, and the rules' 'standings' the rights.
-- KEYS: the pool's epochs, and the rules of the node that asks. Other keys share their hash tag.

local BASE = string.sub(KEYS[1], 1, -1 - #'epochs')
local QUEUED, GRANTED, RINGING, ANSWERED = 1, 2, 3, 4
local ANSWERED_LAST = 8e15 -- above every time in microseconds, and still exact as a double

local cached_now, cached_rules
local cached_totals = {}
local notified = 0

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

local function rights_of(kind)
  local rights_by_kind = rules().standings
  return rights_by_kind[kind] or rights_by_kind['']
end

-- An instance is one callee's share of a `per: callee` pool, or '' for the pool as a whole.
local function totals_of(instance)
  if not cached_totals[instance] then
    local packed = redis.call('HGET', BASE .. 'tallies', instance)
    local units, held, waiting = 0, {}, {}
    if packed then units, held, waiting = cmsgpack.unpack(packed) end
    cached_totals[instance] = {units = units, held = held, waiting = waiting}
  end
  return cached_totals[instance]
end

local function add_to_totals(instance, call, sign)
  local totals, kind = totals_of(instance), call.kind
  if call.stage == QUEUED then
    local calls = (totals.waiting[kind] or 0) + sign
    totals.waiting[kind] = calls > 0 and calls or nil
  else
    local held = totals.held[kind] or {0, 0}
    totals.units = totals.units + sign * call.units
    totals.held[kind] = held[1] + sign > 0 and {held[1] + sign, held[2] + sign * call.units} or nil
  end
  if next(totals.held) or next(totals.waiting) then
    local packed = cmsgpack.pack(totals.units, totals.held, totals.waiting)
    redis.call('HSET', BASE .. 'tallies', instance, packed)
  else
    redis.call('HDEL', BASE .. 'tallies', instance)
  end
end

local function unpack_call(node, id, packed)
  local instance, kind, units, protected, call_id, callee, stage, since, epoch, victims_to_tell =
    cmsgpack.unpack(packed)
  return {
    node = node, id = id, instance = instance, kind = kind, units = units, protected = protected,
    call_id = call_id, callee = callee, stage = stage, since = since, epoch = epoch,
    victims_to_tell = victims_to_tell,
  }
end

local function find(node, id)
  local packed = redis.call('HGET', BASE .. 'calls:' .. node, id)
  return packed and unpack_call(node, id, packed)
end

local function save(call)
  redis.call('HSET', BASE .. 'calls:' .. call.node, call.id, cmsgpack.pack(
    call.instance, call.kind, call.units, call.protected, call.call_id, call.callee, call.stage,
    call.since, call.epoch, call.victims_to_tell))
end

local function reference(call)
  return call.node .. ' ' .. call.id
end

local function follow(member)
  return find(string.match(member, '^(%S+) (.*)$'))
end

local function index_key(index, instance, kind)
  return BASE .. index .. ':' .. instance .. ':' .. kind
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
      redis.call('SADD', BASE .. 'protected:' .. call.instance, reference(call))
    else
      redis.call('SREM', BASE .. 'protected:' .. call.instance, reference(call))
    end
  end
  if not queued and (call.protected or call.units == 0) then return end
  local key = index_key(queued and 'queue' or 'victims', call.instance, call.kind)
  if sign > 0 then
    redis.call('ZADD', key, order_of(call), reference(call))
  else
    redis.call('ZREM', key, reference(call))
  end
end

local function indexed(name, instance, kind, first, last)
  local calls = {}
  for i, member in ipairs(redis.call('ZRANGE', index_key(name, instance, kind), first, last)) do
    calls[i] = follow(member)
  end
  return calls
end

-- A node of a release without this index may have taken a call out of the queue.
local function protected_waiting(instance)
  local calls = {}
  for _, member in ipairs(redis.call('SMEMBERS', BASE .. 'protected:' .. instance)) do
    local call = follow(member)
    if call and call.stage == QUEUED then calls[#calls + 1] = call end
  end
  return calls
end

local function count(call, sign)
  add_to_totals(call.instance, call, sign)
  if call.instance ~= '' then add_to_totals('', call, sign) end
  index(call, sign)
  if call.stage == QUEUED then
    local anyone = next(totals_of(call.instance).waiting)
    redis.call(anyone and 'SADD' or 'SREM', BASE .. 'queues', call.instance)
  end
end

local function add(call)
  save(call)
  count(call, 1)
end

local function remove(call)
  redis.call('HDEL', BASE .. 'calls:' .. call.node, call.id)
  count(call, -1)
end

-- A notification stays until the call's node acknowledges it, or a later one replaces it.
local function notify(event, call, by)
  notified = notified + 1
  redis.call('HSET', BASE .. 'news:' .. call.node, call.id, cmsgpack.pack(
    event, now(), notified,
    by and by.call_id or '', by and by.kind or '', by and reference(by) or ''))
end
