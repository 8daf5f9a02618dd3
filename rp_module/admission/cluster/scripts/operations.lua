-- What a node may ask of its pools, with the arguments of each. Asking twice does no harm.
-- An operation on calls is on all their pools at once. Any other is on one pool.

local BATCH = 200
local POOL = POOLS[1]
local operations = {}

-- A notification stays until the call's node acknowledges it, or a later one replaces it.
local function notify(event, call, by)
  notified = notified + 1
  redis.call('HSET', key(call.pool, 'news:' .. call.node), call.id, cmsgpack.pack(
    event, now(), notified,
    by and by.call_id or '', by and by.kind or '', by and reference(by) or ''))
end

-- All the records of the call that this is one of.
local function records_of(call)
  local records = {}
  for _, place in ipairs(call.places) do
    records[#records + 1] = find(place[1], call.node, call.id) or nil
  end
  return records
end

-- Resumes, refuses or moves a call whose turn has come. False if this node cannot tell which, for
-- want of another pool's rules; the heartbeat of the call's own node then does it.
local function take_turn(head, queues)
  local records = spread(head)
  for _, call in ipairs(records) do
    if not rules(call.pool) then return false end
  end
  remove(head)
  for _, call in ipairs(records) do
    -- Its node has died, or is joining again and will report it. A record made now would stay.
    local epoch = call.pool ~= head.pool and redis.call('HGET', key(call.pool, 'epochs'), call.node)
    if call.pool ~= head.pool and epoch ~= call.epoch then return true end
    if not can_ever_fit(call) then
      notify('REFUSED', call)
      return true
    end
  end
  for _, call in ipairs(records) do
    if call.pool ~= head.pool and not has_room(call, call.units) then
      add(call)
      queues[call.pool .. ' ' .. call.instance] = call
      return true
    end
  end
  for _, call in ipairs(records) do
    call.stage = RINGING
    add(call)
  end
  notify('RESUME', head)
  return true
end

-- In the instances of these records, the highest call of all first.
local function promote(records)
  local queues = {}
  for _, where in ipairs(records) do queues[where.pool .. ' ' .. where.instance] = where end
  while true do
    local heads = {}
    for _, where in pairs(queues) do heads[#heads + 1] = next_in_line(where) or nil end
    local head = sort_calls(heads, -1)[1]
    if not head then return end
    if not take_turn(head, queues) then queues[head.pool .. ' ' .. head.instance] = nil end
  end
end

local function promote_everywhere()
  local queues = {}
  for _, pool in ipairs(POOLS) do
    for _, instance in ipairs(redis.call('SMEMBERS', key(pool, 'queues'))) do
      queues[#queues + 1] = {pool = pool, instance = instance}
    end
  end
  promote(queues)
end

-- The admission, and after a space the first pool that is full.
local function result(admission, full)
  return full and admission .. ' ' .. full.pool or admission
end

-- What fast_path.lua has begun and could not finish.
function operations.admit()
  local full, admission = schedule(subject, ARGV[after])
  if not full then
    for _, call in ipairs(subject) do add(call) end
  end
  return result(admission, full)
end

function operations.release()
  promote(subject)
  return 1
end

-- (call, the id of the call that it replaces, if any)
function operations.wait()
  local known = find_own(ARGV[5])[1]
  if known then return result(({'QUEUE', 'PREEMPT', 'ADMITTED', 'ADMITTED'})[known.stage], known) end
  local records, last = read_call(5, RINGING, now())
  local full, admission, displaced = schedule(records, ARGV[last])
  if admission == 'FULL' then return result(admission, full) end
  local changed = {}
  for _, other in ipairs(displaced) do
    for _, record in ipairs(records_of(other)) do
      remove(record)
      changed[#changed + 1] = record
    end
    notify(admission == 'QUEUE' and 'TIMED_OUT' or 'PREEMPTED', other, full)
  end
  for _, call in ipairs(admission == 'QUEUE' and {full} or records) do
    if admission == 'QUEUE' then call.stage = QUEUED end
    if admission == 'PREEMPT' then call.stage, call.victims_to_tell = GRANTED, #displaced end
    add(call)
    changed[#changed + 1] = call
  end
  promote(changed)
  return result(admission, full)
end

-- (id, units...)
function operations.resize()
  local records = find_own(ARGV[5])
  if #records < #POOLS then return 0 end
  for at, call in ipairs(records) do
    local more = ARGV[5 + at] - call.units
    if more > 0 and not has_room(call, more) then return 0 end
  end
  for at, call in ipairs(records) do
    count(call, -1)
    call.units = tonumber(ARGV[5 + at])
    add(call)
  end
  promote(records)
  return 1
end

-- (id...)
function operations.answer()
  for at = 5, #ARGV do
    for _, call in ipairs(find_own(ARGV[at])) do
      if call.stage ~= QUEUED then
        call.stage = ANSWERED
        save(call)
        index(call, 1)
      end
    end
  end
  return 1
end

-- Whether the node has yet to hear that the call has lost its place or its turn.
local function is_dismissed(id)
  for _, pool in ipairs(POOLS) do
    local pending = redis.call('HGET', key(pool, 'news:' .. NODE), id)
    if pending and cmsgpack.unpack(pending) ~= 'RESUME' then return true end
  end
  return false
end

local function report_call(records, waits_in)
  local stored = find_own(records[1].id)
  local known = stored[1]
  if not known and is_dismissed(records[1].id) then return end
  for _, call in ipairs(stored) do remove(call) end
  for _, call in ipairs(records) do
    if known then
      -- The node may not have heard yet that the call has left the queue, or changed queues.
      call.stage, waits_in = math.max(call.stage, known.stage), known.pool
      call.since, call.victims_to_tell = known.since, known.victims_to_tell
    end
    if call.stage ~= QUEUED or call.pool == waits_in then add(call) end
  end
end

-- (promote, number of ids, id..., (stage, age, the pool it waits in, call)...). Calls that the node
-- ended or admitted by itself. They are facts, so nothing is scheduled.
function operations.report()
  local at = 7 + ARGV[6]
  for id = 7, at - 1 do
    for _, call in ipairs(find_own(ARGV[id])) do remove(call) end
  end
  while ARGV[at] do
    local records, after = read_call(at + 3, tonumber(ARGV[at]), now() - ARGV[at + 1] * 1000)
    report_call(records, ARGV[at + 2])
    at = after
  end
  if ARGV[5] == '1' then promote_everywhere() end
  return 1
end

local function note_victim_told(preemptor)
  local left = preemptor.victims_to_tell - 1
  for _, call in ipairs(records_of(preemptor)) do
    call.victims_to_tell, call.stage = left, left == 0 and RINGING or GRANTED
    save(call)
  end
  if left == 0 then notify('RESUME', preemptor) end
end

-- ((id, event)...) that the node has acted on. Returns the notifications that remain.
function operations.notifications()
  local news = key(POOL, 'news:' .. NODE)
  for at = 5, #ARGV, 2 do
    local packed = redis.call('HGET', news, ARGV[at])
    local item = packed and {cmsgpack.unpack(packed)}
    if item and item[1] == ARGV[at + 1] then
      redis.call('HDEL', news, ARGV[at])
      local preemptor = item[1] == 'PREEMPTED' and follow(POOL, item[6])
      if preemptor and preemptor.stage == GRANTED then note_victim_told(preemptor) end
    end
  end
  local stored, notifications = redis.call('HGETALL', news), {}
  for at = 1, #stored, 2 do
    local event, time, ordinal, by_call_id, by_kind = cmsgpack.unpack(stored[at + 1])
    notifications[#notifications + 1] = {time, ordinal, stored[at], event, by_call_id, by_kind}
  end
  return notifications
end

-- (lease). From here on, whatever the node sent under an earlier epoch is refused.
function operations.join()
  redis.call('HSET', KEYS[1], NODE, EPOCH)
  redis.call('ZADD', key(POOL, 'leases'), now() + ARGV[5] * 1000, NODE)
  return 1
end

-- (cursor). Drops the node's records that it has not reported since it joined.
function operations.sweep()
  local page = redis.call('HSCAN', key(POOL, 'calls:' .. NODE), ARGV[5], 'COUNT', BATCH)
  for at = 1, #page[2], 2 do
    local call = find(POOL, NODE, page[2][at])
    if call and call.epoch ~= EPOCH then remove(call) end
  end
  return page[1]
end

-- A batch at a time, so that a large node does not stall the server. Returns 1 while more remain.
local function evict(node)
  local calls = key(POOL, 'calls:' .. node)
  redis.call('HDEL', KEYS[1], node)
  for _, id in ipairs(redis.call('HRANDFIELD', calls, BATCH)) do remove(find(POOL, node, id)) end
  if redis.call('EXISTS', calls) == 1 then return 1 end
  redis.call('DEL', key(POOL, 'news:' .. node))
  redis.call('ZREM', key(POOL, 'leases'), node)
  return 0
end

-- (lease, tidy). Returns 1 if a dead node is still being cleared away.
function operations.beat()
  redis.call('ZADD', key(POOL, 'leases'), now() + ARGV[5] * 1000, NODE)
  if ARGV[6] == '0' then return 0 end
  local dead = redis.call('ZRANGEBYSCORE', key(POOL, 'leases'), '-inf', now(), 'LIMIT', 0, 2)
  local more = dead[1] and evict(dead[1]) or 0
  promote_everywhere()
  return dead[2] and 1 or more
end

-- The pool has gone from the node's policy. Returns 1 while more of its calls remain.
function operations.leave()
  return evict(NODE)
end

function operations.totals()
  local totals, held, waiting = totals_of(POOL, ''), {}, {}
  for kind, both in pairs(totals.held) do held[#held + 1] = {kind, both[1], both[2]} end
  for kind, calls in pairs(totals.waiting) do waiting[#waiting + 1] = {kind, calls} end
  return {totals.units, held, waiting}
end

-- (node, cursor)
function operations.holders()
  local page = redis.call('HSCAN', key(POOL, 'calls:' .. ARGV[5]), ARGV[6], 'COUNT', BATCH)
  local rows = {}
  for at = 1, #page[2], 2 do
    local call = unpack_call(POOL, ARGV[5], page[2][at], page[2][at + 1])
    local age = now() - call.since
    rows[#rows + 1] = {call.party, call.call_id, call.kind, call.units, call.stage, age, call.id}
  end
  return {page[1], rows}
end

return operations[OPERATION]()
