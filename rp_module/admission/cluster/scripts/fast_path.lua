-- Admission and release with nobody waiting. Redis defines a script's functions anew on every
-- run, so these two return before the scheduling and the other operations are defined.

if OPERATION ~= 'join' and OPERATION ~= 'leave' then
  for _, epochs in ipairs(KEYS) do
    if redis.call('HGET', epochs, NODE) ~= EPOCH then return 'STALE' end
  end
end

local subject, after -- the call's records, and where the argument after them is
if OPERATION == 'admit' then -- (ceiling..., call, the id of the call that it replaces, if any)
  -- A ceiling is -1 where a limit applies too.
  if find(POOLS[1], NODE, ARGV[5 + #POOLS]) then return 'ADMITTED' end
  subject, after = read_call(5 + #POOLS, RINGING, now())
  local fits = true
  for at, call in ipairs(subject) do
    local totals = totals_of(call.pool, call.instance)
    fits = fits and not next(totals.waiting) and totals.units + call.units <= tonumber(ARGV[4 + at])
  end
  if fits then
    for _, call in ipairs(subject) do add(call) end
    return 'ADMITTED'
  end
elseif OPERATION == 'release' then -- (id)
  subject = find_own(ARGV[5])
  local anyone_waits = false
  for _, call in ipairs(subject) do
    remove(call)
    anyone_waits = anyone_waits or next(totals_of(call.pool, call.instance).waiting)
  end
  if not anyone_waits then return 1 end
end
