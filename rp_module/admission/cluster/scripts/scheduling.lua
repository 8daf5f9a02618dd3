-- Who gets a place, who waits and who is preempted. It changes nothing.
-- admission/judgement.py is the same arithmetic and gives the reasons; one suite tests both.

local function overflow_holds(units)
  return rules().emergency == 'overflow' and units <= rules().capacity + rules().overflow
end

local function can_ever_fit(call)
  local standing, units = standing_of(call.kind), call.units
  return (units <= standing.ceiling and units <= (standing.limit or units))
    or (call.protected and overflow_holds(units))
end

local function over_limit(tally, standing, units)
  if not standing.limit then return 0 end
  for kind, held in pairs(tally.held) do
    if standing_of(kind).namespace == standing.namespace then units = units + held[2] end
  end
  return units - standing.limit
end

-- By rank, rising (1) or falling (-1), and within a rank as their index has them.
local function sort_calls(calls, direction)
  table.sort(calls, function(a, b)
    local difference = direction * (standing_of(a.kind).rank - standing_of(b.kind).rank)
    if difference ~= 0 then return difference < 0 end
    return order_of(a) < order_of(b)
  end)
  return calls
end

local function queue_ends(account, position)
  local calls = {}
  for kind in pairs(tally_of(account).waiting) do
    calls[#calls + 1] = indexed('queue', account, kind, position, position)[1]
  end
  return sort_calls(calls, -1)
end

local function next_in_line(account)
  local tally, at_limit = tally_of(account), {}
  if rules().emergency == 'overflow' then
    for _, call in ipairs(sort_calls(protected_waiting(account), -1)) do
      if overflow_holds(tally.units + call.units) then return call end
    end
  end
  for _, head in ipairs(queue_ends(account, 0)) do
    local standing = standing_of(head.kind)
    if not can_ever_fit(head) then return head end
    if at_limit[standing.namespace] or over_limit(tally, standing, head.units) > 0 then
      at_limit[standing.namespace] = true
    else
      return tally.units + head.units <= standing.ceiling and head
    end
  end
end

local function must_yield(account, arrival)
  local at_limit = {}
  for _, head in ipairs(queue_ends(account, 0)) do
    local standing = standing_of(head.kind)
    if standing.rank < arrival.rank then break end
    if over_limit(tally_of(account), standing, head.units) > 0 then
      at_limit[standing.namespace] = true
    end
    if not at_limit[standing.namespace] or standing.namespace == arrival.namespace then
      return true
    end
  end
  return false
end

local function has_room(call, units)
  local tally, standing = tally_of(call.account), standing_of(call.kind)
  if call.protected and overflow_holds(tally.units + units) then return true end
  return tally.units + units <= standing.ceiling
    and over_limit(tally, standing, units) <= 0
    and not must_yield(call.account, standing)
end

local function place_in_queue(call, standing)
  local of_its_rank, total = 0, 0
  for kind, calls in pairs(tally_of(call.account).waiting) do
    total = total + calls
    if standing_of(kind).rank == standing.rank then of_its_rank = of_its_rank + calls end
  end
  if of_its_rank >= rules().length then return 'FULL' end
  if not rules().total or total < rules().total then return 'QUEUE', {} end
  local last = table.remove(queue_ends(call.account, -1))
  if last and standing_of(last.kind).rank < standing.rank then return 'QUEUE', {last} end
  return 'FULL'
end

local function outranked(held, arriving)
  return standing_of(held).rank < standing_of(arriving).rank
end

local function preemptable(held, arriving)
  local standing, namespace = standing_of(arriving), standing_of(held).namespace
  return (outranked(held, arriving) or (standing.preempts_equal and held == arriving))
    and (rules().preempt == 'any' or namespace == '' or namespace == standing.namespace)
end

local function victims_of(call, standing, may_end)
  local tally = tally_of(call.account)
  local usable = math.max(standing.ceiling - tally.units, 0)
  if must_yield(call.account, standing) then usable = 0 end
  local needed = math.max(call.units - usable, tally.units + call.units - rules().capacity)
  local needed_of_own = over_limit(tally, standing, call.units)
  if rules().emergency == 'overflow' then
    needed, needed_of_own = math.min(needed, call.units), math.min(needed_of_own, call.units)
  end
  local most = math.max(needed, needed_of_own, 1)

  local candidates, spare, spare_of_own = {}, -needed, -needed_of_own
  for kind in pairs(tally.held) do
    local own = standing_of(kind).namespace == standing.namespace
    if may_end(kind, call.kind) then
      for _, victim in ipairs(indexed('victims', call.account, kind, 0, most - 1)) do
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

-- The verdict, and the victims or the call pushed out of a full queue.
local function judge(call)
  if has_room(call, call.units) then return 'ADMITTED', {} end
  local standing = standing_of(call.kind)
  if not can_ever_fit(call) then return 'FULL' end
  if call.protected and rules().emergency == 'preempt' then
    local victims = victims_of(call, standing, outranked)
    if #victims > 0 then return 'PREEMPT', victims end
  end
  if standing.preempts then
    local victims = victims_of(call, standing, preemptable)
    return #victims > 0 and 'PREEMPT' or 'FULL', victims
  end
  if standing.queues then return place_in_queue(call, standing) end
  return 'FULL'
end
