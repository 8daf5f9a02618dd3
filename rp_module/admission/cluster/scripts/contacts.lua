-- Callback windows and used PASSporTs. Lifetimes are relative, in milliseconds.

if ARGV[1] == 'tie' then -- (call, lifetime)
  redis.call('SET', KEYS[1], ARGV[2], 'NX', 'PX', ARGV[3])
  return redis.call('GET', KEYS[1]) == ARGV[2] and 1 or 0
end

-- A window holds the end that each node knows of, so that no node cuts another's short.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if ARGV[1] == 'publish' then -- (node, lifetime)
  redis.call('ZADD', KEYS[1], now + ARGV[3], ARGV[2])
  redis.call('PEXPIREAT', KEYS[1], redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2])
end
return redis.call('ZCOUNT', KEYS[1], now + 1, '+inf')
