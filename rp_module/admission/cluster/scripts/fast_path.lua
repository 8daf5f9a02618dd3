-- Admission and release with nobody waiting. Redis defines a script's functions anew on every
-- run, so these two return before the scheduling and the other operations are defined.
-- ARGV: the node's name, its epoch, the operation, and its arguments.

local NODE, EPOCH, OPERATION = ARGV[1], ARGV[2], ARGV[3]

if OPERATION ~= 'join' and OPERATION ~= 'leave' and redis.call('HGET', KEYS[1], NODE) ~= EPOCH then
  return 'STALE'
end

local function read_call(at, stage, since)
  return {
    node = NODE, id = ARGV[at], instance = ARGV[at + 1], kind = ARGV[at + 2],
    units = tonumber(ARGV[at + 3]), protected = ARGV[at + 4] == '1', call_id = ARGV[at + 5],
    callee = ARGV[at + 6], stage = stage, since = since, epoch = EPOCH, victims_to_tell = 0,
  }
end

local subject
if OPERATION == 'admit' then -- (ceiling, call). The ceiling is -1 where a limit applies too.
  if find(NODE, ARGV[5]) then return 'ADMITTED' end
  subject = read_call(5, RINGING, now())
  local totals = totals_of(subject.instance)
  if not next(totals.waiting) and totals.units + subject.units <= tonumber(ARGV[4]) then
    add(subject)
    return 'ADMITTED'
  end
elseif OPERATION == 'release' then -- (id)
  subject = find(NODE, ARGV[4])
  if not subject then return 1 end
  remove(subject)
  if not next(totals_of(subject.instance).waiting) then return 1 end
end
