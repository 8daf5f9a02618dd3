-- What a node may ask of a pool, with the arguments of each. Asking twice does no harm.

local BATCH = 200
local operations = {}

local function promote(instance)
  while next(totals_of(instance).waiting) do
    local head = next_in_line(instance)
    if not head then return end
    remove(head)
    if can_ever_fit(head) then
      head.stage = RINGING
      add(head)
      notify('RESUME', head)
    else
      notify('REFUSED', head)
    end
  end
end

local function promote_everywhere()
  for _, instance in ipairs(redis.call('SMEMBERS', BASE .. 'queues')) do promote(instance) end
end

-- What fast_path.lua has begun and could not finish.
function operations.admit()
  local admission = schedule(subject)
  if admission == 'ADMITTED' then add(subject) end
  return admission
end

function operations.release()
  promote(subject.instance)
  return 1
end

-- (call)
function operations.wait()
  local known = find(NODE, ARGV[4])
  if known then return ({'QUEUE', 'PREEMPT', 'ADMITTED', 'ADMITTED'})[known.stage] end
  local call = read_call(4, RINGING, now())
  local admission, displaced = schedule(call)
  if admission == 'FULL' then return admission end
  for _, other in ipairs(displaced) do
    remove(other)
    notify(admission == 'QUEUE' and 'TIMED_OUT' or 'PREEMPTED', other, call)
  end
  if admission == 'QUEUE' then call.stage = QUEUED end
  if admission == 'PREEMPT' then call.stage, call.victims_to_tell = GRANTED, #displaced end
  add(call)
  promote(call.instance)
  return admission
end

-- (id, units)
function operations.resize()
  local call, units = find(NODE, ARGV[4]), tonumber(ARGV[5])
  if not call or (units > call.units and not has_room(call, units - call.units)) then return 0 end
  count(call, -1)
  call.units = units
  add(call)
  promote(call.instance)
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
-- itself. They are facts, so nothing is scheduled.
function operations.report()
  local last_id = 5 + ARGV[5]
  for at = 6, last_id do
    local call = find(NODE, ARGV[at])
    if call then remove(call) end
  end
  for at = last_id + 1, #ARGV, 9 do
    local call = read_call(at + 2, tonumber(ARGV[at]), now() - ARGV[at + 1] * 1000)
    local known = find(NODE, call.id)
    local pending = redis.call('HGET', BASE .. 'news:' .. NODE, call.id)
    if known then
      -- The node may not have heard yet that the call has left the queue.
      call.stage = math.max(call.stage, known.stage)
      call.since, call.victims_to_tell = known.since, known.victims_to_tell
      count(known, -1)
    end
    if known or not pending or cmsgpack.unpack(pending) == 'RESUME' then add(call) end
  end
  if ARGV[4] == '1' then promote_everywhere() end
  return 1
end

-- ((id, event)...) that the node has acted on. Returns the notifications that remain.
function operations.notifications()
  local key = BASE .. 'news:' .. NODE
  for at = 4, #ARGV, 2 do
    local packed = redis.call('HGET', key, ARGV[at])
    local item = packed and {cmsgpack.unpack(packed)}
    if item and item[1] == ARGV[at + 1] then
      redis.call('HDEL', key, ARGV[at])
      local preemptor = item[1] == 'PREEMPTED' and follow(item[6])
      if preemptor and preemptor.stage == GRANTED then
        preemptor.victims_to_tell = preemptor.victims_to_tell - 1
        if preemptor.victims_to_tell == 0 then
          preemptor.stage = RINGING
          notify('RESUME', preemptor)
        end
        save(preemptor)
      end
    end
  end
  local stored, notifications = redis.call('HGETALL', key), {}
  for at = 1, #stored, 2 do
    local event, time, ordinal, by_call_id, by_kind = cmsgpack.unpack(stored[at + 1])
    notifications[#notifications + 1] = {time, ordinal, stored[at], event, by_call_id, by_kind}
  end
  return notifications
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
  local totals, held, waiting = totals_of(''), {}, {}
  for kind, both in pairs(totals.held) do held[#held + 1] = {kind, both[1], both[2]} end
  for kind, calls in pairs(totals.waiting) do waiting[#waiting + 1] = {kind, calls} end
  return {totals.units, held, waiting}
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
