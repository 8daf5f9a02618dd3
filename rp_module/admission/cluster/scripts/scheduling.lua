-- Who gets a place and who waits. It changes nothing.
-- embedded/scheduling.py is the same arithmetic and gives the reasons; one suite tests both.

local function capacity_of(call)
  return call.capacity or rules(call.pool).capacity
end

local function ceiling_of(call)
  return rights_of(call.pool, call.kind).ceiling + capacity_of(call) - rules(call.pool).capacity
end

local function namespace_of(call)
  return rights_of(call.pool, call.kind).namespace
end

local function overflow_holds(call, units)
  local pool = rules(call.pool)
  return call.protected and pool.emergency == 'overflow'
    and units <= capacity_of(call) + pool.overflow
end

local function can_ever_fit(call)
  local units, limit = call.units, rights_of(call.pool, call.kind).limit
  return (units <= ceiling_of(call) and units <= (limit or units)) or overflow_holds(call, units)
end

local function over_limit(call, units)
  local limit = rights_of(call.pool, call.kind).limit
  if not limit then return 0 end
  for kind, held in pairs(totals_of(call.pool, call.instance).held) do
    if rights_of(call.pool, kind).namespace == namespace_of(call) then units = units + held[2] end
  end
  return units - limit
end

-- `where` is anything with a pool and an instance.
local function queue_ends(where, position)
  local calls = {}
  for kind in pairs(totals_of(where.pool, where.instance).waiting) do
    calls[#calls + 1] = indexed('queue', where, kind, position, position)[1]
  end
  return sort_calls(calls, -1)
end

-- A node of a release without this index may have taken a call out of the queue.
local function protected_waiting(where)
  local calls = {}
  for _, member in ipairs(redis.call('SMEMBERS', key(where.pool, 'protected:' .. where.instance))) do
    local call = follow(where.pool, member)
    if call and call.stage == QUEUED then calls[#calls + 1] = call end
  end
  return sort_calls(calls, -1)
end

local function next_in_line(where)
  local totals, at_limit = totals_of(where.pool, where.instance), {}
  if not next(totals.waiting) or not rules(where.pool) then return end
  if rules(where.pool).emergency == 'overflow' then
    for _, call in ipairs(protected_waiting(where)) do
      if overflow_holds(call, totals.units + call.units) then return call end
    end
  end
  for _, head in ipairs(queue_ends(where, 0)) do
    if not can_ever_fit(head) then return head end
    if at_limit[namespace_of(head)] or over_limit(head, head.units) > 0 then
      at_limit[namespace_of(head)] = true
    else
      return totals.units + head.units <= ceiling_of(head) and head
    end
  end
end

-- Only a call that has been waiting in another pool is ahead of any of its rank.
local function must_yield(call)
  local at_limit = {}
  for _, head in ipairs(queue_ends(call, 0)) do
    local is_older = call.stage == QUEUED and call.since < head.since
    if rank_of(head) < rank_of(call) or (rank_of(head) == rank_of(call) and is_older) then break end
    if over_limit(head, head.units) > 0 then at_limit[namespace_of(head)] = true end
    if not at_limit[namespace_of(head)] or namespace_of(head) == namespace_of(call) then
      return true
    end
  end
  return false
end

local function has_room(call, units)
  local after = totals_of(call.pool, call.instance).units + units
  return overflow_holds(call, after)
    or (after <= ceiling_of(call) and over_limit(call, units) <= 0 and not must_yield(call))
end

local function place_in_queue(call)
  local pool, of_its_rank, total = rules(call.pool), 0, 0
  for kind, calls in pairs(totals_of(call.pool, call.instance).waiting) do
    total = total + calls
    if rights_of(call.pool, kind).rank == rank_of(call) then of_its_rank = of_its_rank + calls end
  end
  if of_its_rank >= pool.length then return 'FULL', {} end
  if not pool.total or total < pool.total then return 'QUEUE', {} end
  local last = table.remove(queue_ends(call, -1))
  if last and rank_of(last) < rank_of(call) then return 'QUEUE', {last} end
  return 'FULL', {}
end

local function shortage(call)
  local held = totals_of(call.pool, call.instance).units
  local usable = must_yield(call) and 0 or math.max(ceiling_of(call) - held, 0)
  local needed = math.max(call.units - usable, held + call.units - capacity_of(call), 0)
  local needed_of_own = math.max(over_limit(call, call.units), 0)
  if rules(call.pool).emergency == 'overflow' then
    return math.min(needed, call.units), math.min(needed_of_own, call.units)
  end
  return needed, needed_of_own
end

local function takes_over(call, replaced)
  local old = replaced and find(call.pool, NODE, replaced)
  return old and old.stage ~= QUEUED and old.instance == call.instance
    and (call.units <= old.units or has_room(call, call.units - old.units))
end

-- The call's record in its first full pool, the admission, and the victims or the call pushed out
-- of a full queue.
local function schedule(records, replaced)
  local full, needed, preempts, queues = {}, {}, true, true
  for _, call in ipairs(records) do
    if not (has_room(call, call.units) or takes_over(call, replaced)) then
      local rights = rights_of(call.pool, call.kind)
      full[#full + 1] = call
      if not can_ever_fit(call) then return full[1], 'FULL', {} end
      preempts = preempts and (rights.preempts or preempts_as_emergency(call))
      queues = queues and rights.queues
    end
  end
  if #full == 0 then return nil, 'ADMITTED', {} end
  if preempts then
    for at, call in ipairs(full) do needed[2 * at - 1], needed[2 * at] = shortage(call) end
    local victims = choose_victims(full, needed)
    if #victims > 0 then return full[1], 'PREEMPT', victims end
  end
  if queues then return full[1], place_in_queue(full[1]) end
  return full[1], 'FULL', {}
end
