-- What a node may ask of a pool, with the arguments of each. Asking twice does no harm.

local BATCH = 200
local operations = {}

local function promote(account)
  while next(tally_of(account).waiting) do
    local head = next_in_line(account)
    if not head then return end
    remove(head)
    if can_ever_fit(head) then
      head.stage = RINGING
      add(head)
      announce('RESUME', head)
    else
      announce('REFUSED', head)
    end
  end
end

local function promote_everywhere()
  for _, account in ipairs(redis.call('SMEMBERS', BASE .. 'queues')) do promote(account) end
end

-- What usual.lua has begun and could not finish.
function operations.admit()
  local verdict = judge(subject)
  if verdict == 'ADMITTED' then add(subject) end
  return verdict
end

function operations.release()
  promote(subject.account)
  return 1
end

-- (call)
function operations.wait()
  local known = find(NODE, ARGV[4])
  if known then return ({'QUEUE', 'PREEMPT', 'ADMITTED', 'ADMITTED'})[known.stage] end
  local call = read_call(4, RINGING, now())
  local verdict, losers = judge(call)
  if verdict == 'FULL' then return verdict end
  for _, loser in ipairs(losers) do
    remove(loser)
    announce(verdict == 'QUEUE' and 'TIMED_OUT' or 'PREEMPTED', loser, call)
  end
  if verdict == 'QUEUE' then call.stage = QUEUED end
  if verdict == 'PREEMPT' then call.stage, call.untold = GRANTED, #losers end
  add(call)
  promote(call.account)
  return verdict
end

-- (id, units)
function operations.resize()
  local call, units = find(NODE, ARGV[4]), tonumber(ARGV[5])
  if not call or (units > call.units and not has_room(call, units - call.units)) then return 0 end
  file(call, -1)
  call.units = units
  add(call)
  promote(call.account)
  return 1
end

-- (id...)
function operations.answer()
  for at = 4, #ARGV do
    local call = find(NODE, ARGV[at])
    if call and call.stage ~= QUEUED then
      call.stage = ANSWERED
      save(call)
      index(call, 1)
    end
  end
  return 1
end

-- (promote, number of ids, id..., (stage, age, call)...). Calls that the node ended or admitted by
-- itself. They are facts, so nothing is judged.
function operations.report()
  local last_id = 5 + ARGV[5]
  for at = 6, last_id do
    local call = find(NODE, ARGV[at])
    if call then remove(call) end
  end
  for at = last_id + 1, #ARGV, 9 do
    local call = read_call(at + 2, tonumber(ARGV[at]), now() - ARGV[at + 1] * 1000)
    local known = find(NODE, call.id)
    local news = redis.call('HGET', BASE .. 'news:' .. NODE, call.id)
    if known then
      -- The node may not have heard yet that the call has left the queue.
      call.stage = math.max(call.stage, known.stage)
      call.since, call.untold = known.since, known.untold
      file(known, -1)
    end
    if known or not news or cmsgpack.unpack(news) == 'RESUME' then add(call) end
  end
  if ARGV[4] == '1' then promote_everywhere() end
  return 1
end

-- ((id, happening)...) that the node has acted on. Returns the news that remains.
function operations.news()
  local key = BASE .. 'news:' .. NODE
  for at = 4, #ARGV, 2 do
    local packed = redis.call('HGET', key, ARGV[at])
    local item = packed and {cmsgpack.unpack(packed)}
    if item and item[1] == ARGV[at + 1] then
      redis.call('HDEL', key, ARGV[at])
      local preemptor = item[1] == 'PREEMPTED' and follow(item[6])
      if preemptor and preemptor.stage == GRANTED then
        preemptor.untold = preemptor.untold - 1
        if preemptor.untold == 0 then
          preemptor.stage = RINGING
          announce('RESUME', preemptor)
        end
        save(preemptor)
      end
    end
  end
  local stored, news = redis.call('HGETALL', key), {}
  for at = 1, #stored, 2 do
    local happening, time, ordinal, by_call_id, by_kind = cmsgpack.unpack(stored[at + 1])
    news[#news + 1] = {time, ordinal, stored[at], happening, by_call_id, by_kind}
  end
  return news
end

-- (lease). From here on, whatever the node sent under an earlier epoch is refused.
function operations.join()
  redis.call('HSET', KEYS[1], NODE, EPOCH)
  redis.call('ZADD', BASE .. 'leases', now() + ARGV[4] * 1000, NODE)
  return 1
end

-- (cursor). Drops the node's calls that it has not reported since it joined.
function operations.sweep()
  local page = redis.call('HSCAN', BASE .. 'calls:' .. NODE, ARGV[4], 'COUNT', BATCH)
  for at = 1, #page[2], 2 do
    local call = find(NODE, page[2][at])
    if call and call.epoch ~= EPOCH then remove(call) end
  end
  return page[1]
end

-- A batch at a time, so that a large node does not stall the server. Returns 1 while more remain.
local function evict(node)
  local calls = BASE .. 'calls:' .. node
  redis.call('HDEL', KEYS[1], node)
  for _, id in ipairs(redis.call('HRANDFIELD', calls, BATCH)) do remove(find(node, id)) end
  if redis.call('EXISTS', calls) == 1 then return 1 end
  redis.call('DEL', BASE .. 'news:' .. node)
  redis.call('ZREM', BASE .. 'leases', node)
  return 0
end

-- (lease, tidy). Returns 1 if a dead node is still being cleared away.
function operations.beat()
  redis.call('ZADD', BASE .. 'leases', now() + ARGV[4] * 1000, NODE)
  if ARGV[5] == '0' then return 0 end
  local dead = redis.call('ZRANGEBYSCORE', BASE .. 'leases', '-inf', now(), 'LIMIT', 0, 2)
  local more = dead[1] and evict(dead[1]) or 0
  promote_everywhere()
  return dead[2] and 1 or more
end

-- The pool has gone from the node's policy. Returns 1 while more of its calls remain.
function operations.leave()
  return evict(NODE)
end

function operations.totals()
  local tally, held, waiting = tally_of(''), {}, {}
  for kind, both in pairs(tally.held) do held[#held + 1] = {kind, both[1], both[2]} end
  for kind, calls in pairs(tally.waiting) do waiting[#waiting + 1] = {kind, calls} end
  return {tally.units, held, waiting}
end

-- (node, cursor)
function operations.holders()
  local page = redis.call('HSCAN', BASE .. 'calls:' .. ARGV[4], ARGV[5], 'COUNT', BATCH)
  local rows = {}
  for at = 1, #page[2], 2 do
    local call = unpack_call(ARGV[4], page[2][at], page[2][at + 1])
    local age = now() - call.since
    rows[#rows + 1] = {call.callee, call.call_id, call.kind, call.units, call.stage, age}
  end
  return {page[1], rows}
end

return operations[OPERATION]()
