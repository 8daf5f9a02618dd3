-- Which nodes are alive, and who holds each name.
-- ARGV: join, seize or beat; the node; its owner, epoch and readiness; the lease in milliseconds.
-- Returns {0, the ready nodes}, or {the end of its lease} if another owner holds the name.

local action, node, owner, epoch, ready = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local packed = redis.call('HGET', KEYS[1], node)
local held_until, held_by, held_epoch = 0, nil, nil
if packed then held_until, held_by, held_epoch = cmsgpack.unpack(packed) end
if action == 'beat' and held_epoch ~= epoch then return 'STALE' end
if action == 'join' and held_by ~= owner and held_until > now then return {held_until} end
redis.call('HSET', KEYS[1], node, cmsgpack.pack(now + ARGV[6], owner, epoch, ready))

local stored, nodes = redis.call('HGETALL', KEYS[1]), {}
for at = 1, #stored, 2 do
  local lease_end, _, _, is_ready = cmsgpack.unpack(stored[at + 1])
  if lease_end < now then
    redis.call('HDEL', KEYS[1], stored[at])
  elseif is_ready == '1' then
    nodes[#nodes + 1] = stored[at]
  end
end
return {0, nodes}
