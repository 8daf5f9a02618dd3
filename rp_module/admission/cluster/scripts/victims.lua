-- Whom a call preempts. It changes nothing. embedded/victims.py is its twin and gives the reasons.

local CANDIDATES, MOST_STATES = 32, 512

-- The records in the same instance as `call`.
local function indexed(name, call, kind, first, last)
  local calls = {}
  for i, member in ipairs(redis.call('ZRANGE', index_key(name, call, kind), first, last)) do
    calls[i] = follow(call.pool, member)
  end
  return calls
end

local function rank_of(call)
  return rights_of(call.pool, call.kind).rank
end

-- By rank, rising (1) or falling (-1), and within a rank as their index has them.
local function sort_calls(calls, direction)
  table.sort(calls, function(a, b)
    local difference = direction * (rank_of(a) - rank_of(b))
    if difference ~= 0 then return difference < 0 end
    return order_of(a) < order_of(b)
  end)
  return calls
end

local function preempts_as_emergency(call)
  return call.protected and rules(call.pool).emergency == 'preempt'
end

local function may_end(call, kind)
  local rights, held = rights_of(call.pool, call.kind), rights_of(call.pool, kind)
  local outranks = held.rank < rights.rank
  return (outranks and preempts_as_emergency(call)) or (rights.preempts
    and (outranks or (rights.preempts_equal and kind == call.kind))
    and (rules(call.pool).preempt == 'any' or held.namespace == ''
      or held.namespace == rights.namespace))
end

-- Each candidate is its record in the first pool in which it may be ended, with what it `frees`.
local function candidate(full, found)
  local first, frees = nil, {}
  for at, call in ipairs(full) do
    local held = call.pool == found.pool and found or find(call.pool, found.node, found.id)
    local counts = held and held.instance == call.instance and may_end(call, held.kind)
    local own = rights_of(call.pool, found.kind).namespace == rights_of(call.pool, call.kind).namespace
    frees[2 * at - 1] = counts and held.units or 0
    frees[2 * at] = counts and own and held.units or 0
    first = first or (counts and held)
  end
  first.frees = frees
  return first
end

local function candidates_of(full, needed, further)
  local candidates, seen = {}, {}
  for at, call in ipairs(full) do
    local most = math.max(needed[2 * at - 1], needed[2 * at], 1) + further
    for kind in pairs(totals_of(call.pool, call.instance).held) do
      for _, found in ipairs(may_end(call, kind) and indexed('victims', call, kind, 0, most - 1) or {}) do
        if not seen[reference(found)] then
          seen[reference(found)], candidates[#candidates + 1] = true, candidate(full, found)
        end
      end
    end
  end
  return sort_calls(candidates, 1)
end

local function lowest(candidates, needed)
  local spare = {}
  for at, units in ipairs(needed) do
    spare[at] = -units
    for _, each in ipairs(candidates) do spare[at] = spare[at] + each.frees[at] end
    if spare[at] < 0 then return {} end
  end
  for position = #candidates, 1, -1 do
    local frees, is_spared = candidates[position].frees, true
    for at, units in ipairs(frees) do is_spared = is_spared and units <= spare[at] end
    if is_spared then
      for at, units in ipairs(frees) do spare[at] = spare[at] - units end
      table.remove(candidates, position)
    end
  end
  return candidates
end

-- A set is its positions, falling and of one width, so that sets compare as strings do.
local function fewest(candidates, needed)
  local best = {[table.concat(needed, ' ')] = {missing = needed, chosen = ''}}
  for position, each in ipairs(candidates) do
    local before = {}
    for _, state in pairs(best) do before[#before + 1] = state end
    for _, state in ipairs(before) do
      local left, chosen = {}, string.format('%06d', position) .. state.chosen
      for at, units in ipairs(state.missing) do left[at] = math.max(units - each.frees[at], 0) end
      local name = table.concat(left, ' ')
      local rival = best[name] and best[name].chosen
      if not rival or #chosen < #rival or (#chosen == #rival and chosen < rival) then
        best[name] = {missing = left, chosen = chosen}
      end
    end
  end
  local victims, enough = {}, best[string.rep('0 ', #needed - 1) .. '0']
  for position in string.gmatch(enough and enough.chosen or '', '......') do
    table.insert(victims, 1, candidates[tonumber(position)])
  end
  return victims
end

-- `full` is the call's records in the pools without room, and `needed` has two amounts for each.
local function choose_victims(full, needed)
  local several, states = #full[1].places > 1, 1
  for _, units in ipairs(needed) do states = states * (units + 1) end
  local candidates = candidates_of(full, needed, several and CANDIDATES or 0)
  return (several and states <= MOST_STATES and fewest or lowest)(candidates, needed)
end
