-- The pools' records, and the totals and indexes over them. It decides nothing.
-- A call has one record in each pool in which it holds a place, or in the one in which it waits.
-- Three stored names are older than the code's: the key 'tallies' holds the totals, the key 'news'
-- the notifications, and the rules' 'standings' the rights.
-- KEYS: the epochs of each pool that the operation is on.
-- ARGV: the node's name, its epoch, the edition of its rules, the operation, and its arguments.

local NODE, EPOCH, EDITION, OPERATION = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local QUEUED, GRANTED, RINGING, ANSWERED = 1, 2, 3, 4
local ANSWERED_LAST = 8e15 -- above every time in microseconds, and still exact as a double

local POOLS, PREFIX = {}, nil
for at, epochs in ipairs(KEYS) do PREFIX, POOLS[at] = string.match(epochs, '^(.*{)(.*)}:') end

local cached_now
local cached_rules, cached_totals = {}, {}
local notified = 0

local function key(pool, name)
  return PREFIX .. pool .. '}:' .. name
end

-- In microseconds, by this server's clock: the nodes' own clocks are never compared.
local function now()
  if not cached_now then
    local time = redis.call('TIME')
    cached_now = time[1] * 1e6 + time[2]
  end
  return cached_now
end

-- False for a pool of which the node that asks has sent none.
local function rules(pool)
  if not cached_rules[pool] then
    local stored = redis.call('GET', key(pool, 'rules:' .. EDITION))
    cached_rules[pool] = stored and cjson.decode(stored)
  end
  return cached_rules[pool]
end

local function rights_of(pool, kind)
  local rights_by_kind = rules(pool).standings
  return rights_by_kind[kind] or rights_by_kind['']
end

-- An instance is one party's share of a divided pool, or '' for the pool as a whole.
local function totals_of(pool, instance)
  local name = pool .. ' ' .. instance
  if not cached_totals[name] then
    local packed = redis.call('HGET', key(pool, 'tallies'), instance)
    local units, held, waiting = 0, {}, {}
    if packed then units, held, waiting = cmsgpack.unpack(packed) end
    cached_totals[name] = {units = units, held = held, waiting = waiting}
  end
  return cached_totals[name]
end

local function add_to_totals(instance, call, sign)
  local totals, kind = totals_of(call.pool, instance), call.kind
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
    redis.call('HSET', key(call.pool, 'tallies'), instance, packed)
  else
    redis.call('HDEL', key(call.pool, 'tallies'), instance)
  end
end

-- Each of `places` is {pool, instance, units, party, capacity}, in the order of the call's route.
-- A capacity is false unless the party has its own. An older release's records lack the last two.
local function unpack_call(pool, node, id, packed)
  local instance, kind, units, protected, call_id, party, stage, since, epoch, victims_to_tell,
    capacity, places = cmsgpack.unpack(packed)
  return {
    pool = pool, node = node, id = id, instance = instance, kind = kind, units = units,
    protected = protected, call_id = call_id, party = party, stage = stage, since = since,
    epoch = epoch, victims_to_tell = victims_to_tell, capacity = capacity or false,
    places = places or {{pool, instance, units, party, capacity or false}},
  }
end

local function find(pool, node, id)
  local packed = redis.call('HGET', key(pool, 'calls:' .. node), id)
  return packed and unpack_call(pool, node, id, packed)
end

-- The records that a call of the node that asks has in the operation's pools.
local function find_own(id)
  local records = {}
  for _, pool in ipairs(POOLS) do records[#records + 1] = find(pool, NODE, id) or nil end
  return records
end

-- The record that the call would have in each of its pools.
local function spread(call)
  local records = {}
  for at, place in ipairs(call.places) do
    records[at] = {
      pool = place[1], instance = place[2], units = place[3], party = place[4], capacity = place[5],
      node = call.node, id = call.id, kind = call.kind, protected = call.protected,
      call_id = call.call_id, stage = call.stage, since = call.since, epoch = call.epoch,
      victims_to_tell = call.victims_to_tell, places = call.places,
    }
  end
  return records
end

local function save(call)
  redis.call('HSET', key(call.pool, 'calls:' .. call.node), call.id, cmsgpack.pack(
    call.instance, call.kind, call.units, call.protected, call.call_id, call.party, call.stage,
    call.since, call.epoch, call.victims_to_tell, call.capacity, #call.places > 1 and call.places))
end

local function reference(call)
  return call.node .. ' ' .. call.id
end

local function follow(pool, member)
  return find(pool, string.match(member, '^(%S+) (.*)$'))
end

-- Queues run oldest first. Victims run ringing before answered, then newest first.
local function order_of(call)
  if call.stage == QUEUED then return call.since end
  return (call.stage == ANSWERED and ANSWERED_LAST or 0) - call.since
end

local function index_key(name, call, kind)
  return key(call.pool, name .. ':' .. call.instance .. ':' .. kind)
end

local function index(call, sign)
  local queued = call.stage == QUEUED
  if call.protected then
    local command = queued and sign > 0 and 'SADD' or 'SREM'
    redis.call(command, key(call.pool, 'protected:' .. call.instance), reference(call))
  end
  if not queued and (call.protected or call.units == 0) then return end
  local name = index_key(queued and 'queue' or 'victims', call, call.kind)
  if sign > 0 then
    redis.call('ZADD', name, order_of(call), reference(call))
  else
    redis.call('ZREM', name, reference(call))
  end
end

local function count(call, sign)
  add_to_totals(call.instance, call, sign)
  if call.instance ~= '' then add_to_totals('', call, sign) end
  index(call, sign)
  if call.stage == QUEUED then
    local anyone = next(totals_of(call.pool, call.instance).waiting)
    redis.call(anyone and 'SADD' or 'SREM', key(call.pool, 'queues'), call.instance)
  end
end

local function add(call)
  save(call)
  count(call, 1)
end

local function remove(call)
  redis.call('HDEL', key(call.pool, 'calls:' .. call.node), call.id)
  count(call, -1)
end

-- The records of a call that has been given as arguments, and where the next argument is.
local function read_call(at, stage, since)
  local places = {}
  for number, pool in ipairs(POOLS) do
    local from = at + 4 * number
    places[number] = {
      pool, ARGV[from], tonumber(ARGV[from + 1]), ARGV[from + 2], tonumber(ARGV[from + 3]) or false,
    }
  end
  return spread({
    node = NODE, id = ARGV[at], kind = ARGV[at + 1], protected = ARGV[at + 2] == '1',
    call_id = ARGV[at + 3], stage = stage, since = since, epoch = EPOCH, victims_to_tell = 0,
    places = places,
  }), at + 4 + 4 * #POOLS
end
