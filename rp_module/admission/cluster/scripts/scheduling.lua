-- Who gets a place, who waits and who is preempted. It changes nothing.
-- embedded/scheduling.py is the same arithmetic and gives the reasons; one suite tests both.

local function overflow_holds(units)
  return rules().emergency == 'overflow' and units <= rules().capacity + rules().overflow
end

local function can_ever_fit(call)
  local rights, units = rights_of(call.kind), call.units
  return (units <= rights.ceiling and units <= (rights.limit or units))
    or (call.protected and overflow_holds(units))
end

local function over_limit(totals, rights, units)
  if not rights.limit then return 0 end
  for kind, held in pairs(totals.held) do
    if rights_of(kind).namespace == rights.namespace then units = units + held[2] end
  end
  return units - rights.limit
end

-- By rank, rising (1) or falling (-1), and within a rank as their index has them.
local function sort_calls(calls, direction)
  table.sort(calls, function(a, b)
    local difference = direction * (rights_of(a.kind).rank - rights_of(b.kind).rank)
    if difference ~= 0 then return difference < 0 end
    return order_of(a) < order_of(b)
  end)
  return calls
end

local function queue_ends(instance, position)
  local calls = {}
  for kind in pairs(totals_of(instance).waiting) do
    calls[#calls + 1] = indexed('queue', instance, kind, position, position)[1]
  end
  return sort_calls(calls, -1)
end

local function next_in_line(instance)
  local totals, at_limit = totals_of(instance), {}
  if rules().emergency == 'overflow' then
    for _, call in ipairs(sort_calls(protected_waiting(instance), -1)) do
      if overflow_holds(totals.units + call.units) then return call end
    end
  end
  for _, head in ipairs(queue_ends(instance, 0)) do
    local rights = rights_of(head.kind)
    if not can_ever_fit(head) then return head end
    if at_limit[rights.namespace] or over_limit(totals, rights, head.units) > 0 then
      at_limit[rights.namespace] = true
    else
      return totals.units + head.units <= rights.ceiling and head
    end
  end
end

local function must_yield(instance, arrival)
  local at_limit = {}
  for _, head in ipairs(queue_ends(instance, 0)) do
    local rights = rights_of(head.kind)
    if rights.rank < arrival.rank then break end
    if over_limit(totals_of(instance), rights, head.units) > 0 then
      at_limit[rights.namespace] = true
    end
    if not at_limit[rights.namespace] or rights.namespace == arrival.namespace then
      return true
    end
  end
  return false
end

local function has_room(call, units)
  local totals, rights = totals_of(call.instance), rights_of(call.kind)
  if call.protected and overflow_holds(totals.units + units) then return true end
  return totals.units + units <= rights.ceiling
    and over_limit(totals, rights, units) <= 0
    and not must_yield(call.instance, rights)
end

local function place_in_queue(call, rights)
  local of_its_rank, total = 0, 0
  for kind, calls in pairs(totals_of(call.instance).waiting) do
    total = total + calls
    if rights_of(kind).rank == rights.rank then of_its_rank = of_its_rank + calls end
  end
  if of_its_rank >= rules().length then return 'FULL' end
  if not rules().total or total < rules().total then return 'QUEUE', {} end
  local last = table.remove(queue_ends(call.instance, -1))
  if last and rights_of(last.kind).rank < rights.rank then return 'QUEUE', {last} end
  return 'FULL'
end

local function outranked(held, arriving)
  return rights_of(held).rank < rights_of(arriving).rank
end

local function preemptable(held, arriving)
  local rights, namespace = rights_of(arriving), rights_of(held).namespace
  return (outranked(held, arriving) or (rights.preempts_equal and held == arriving))
    and (rules().preempt == 'any' or namespace == '' or namespace == rights.namespace)
end

local function victims_of(call, rights, may_end)
  local totals = totals_of(call.instance)
  local usable = math.max(rights.ceiling - totals.units, 0)
  if must_yield(call.instance, rights) then usable = 0 end
  local needed = math.max(call.units - usable, totals.units + call.units - rules().capacity)
  local needed_of_own = over_limit(totals, rights, call.units)
  if rules().emergency == 'overflow' then
    needed, needed_of_own = math.min(needed, call.units), math.min(needed_of_own, call.units)
  end
  local most = math.max(needed, needed_of_own, 1)

  local candidates, spare, spare_of_own = {}, -needed, -needed_of_own
  for kind in pairs(totals.held) do
    local own = rights_of(kind).namespace == rights.namespace
    if may_end(kind, call.kind) then
      for _, victim in ipairs(indexed('victims', call.instance, kind, 0, most - 1)) do
        victim.own_units = own and victim.units or 0
        spare, spare_of_own = spare + victim.units, spare_of_own + victim.own_units
        candidates[#candidates + 1] = victim
      end
    end
  end
  if spare < 0 or spare_of_own < 0 then return {} end

  sort_calls(candidates, 1)
  for i = #candidates, 1, -1 do
    local victim = candidates[i]
    if victim.units <= spare and victim.own_units <= spare_of_own then
      spare, spare_of_own = spare - victim.units, spare_of_own - victim.own_units
      table.remove(candidates, i)
    end
  end
  return candidates
end

-- The admission, and the victims or the call pushed out of a full queue.
local function schedule(call)
  if has_room(call, call.units) then return 'ADMITTED', {} end
  local rights = rights_of(call.kind)
  if not can_ever_fit(call) then return 'FULL' end
  if call.protected and rules().emergency == 'preempt' then
    local victims = victims_of(call, rights, outranked)
    if #victims > 0 then return 'PREEMPT', victims end
  end
  if rights.preempts then
    local victims = victims_of(call, rights, preemptable)
    return #victims > 0 and 'PREEMPT' or 'FULL', victims
  end
  if rights.queues then return place_in_queue(call, rights) end
  return 'FULL'
end
