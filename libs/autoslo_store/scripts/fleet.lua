-- Replaces the fleet's state, or changes nothing. See commit_fleet in fleet.py.
local fleet, lease = KEYS[1], KEYS[2]
local prefix, change, max_entries = ARGV[1], cjson.decode(ARGV[2]), tonumber(ARGV[3])

if lease and redis.call('GET', lease) ~= change.token then return 0 end
local stored = redis.call('HMGET', fleet, 'version', 'clusters')
if (stored[1] or '0') ~= change.version then return 0 end

local states = {}
for _, cluster in ipairs(cjson.decode(change.clusters)) do
  states[cluster.name] = cluster.state
  if cluster.state == 'deleting' and redis.call('EXISTS', prefix .. 'running:' .. cluster.name) == 1 then
    return 0
  end
end

if not stored[1] then
  -- Counting on from the time, no number from before a loss of data comes up again.
  local start = redis.call('TIME')[1] .. '000000'
  redis.call('HSET', fleet, 'version', start, 'revision', start)
end
redis.call('HSET', fleet, 'controls', change.controls, 'ledger', change.ledger)
redis.call('HDEL', fleet, 'carried')
redis.call('HINCRBY', fleet, 'version', 1)

if stored[2] ~= change.clusters then
  local revision = redis.call('HINCRBY', fleet, 'revision', 1)
  redis.call('HSET', fleet, 'clusters', change.clusters, 'clusters_revision', revision)
  for name, state in pairs(states) do
    redis.call('HSET', prefix .. 'load:' .. name, 'state', state)
  end
  for _, cluster in ipairs(cjson.decode(stored[2] or '[]')) do
    if not states[cluster.name] then
      redis.call('DEL', prefix .. 'load:' .. cluster.name, prefix .. 'running:' .. cluster.name)
      redis.call('ZREM', prefix .. 'revisions', cluster.name)
    end
  end
end

for _, log in ipairs({'decisions', 'audit'}) do
  for _, entry in ipairs(change[log]) do
    redis.call('RPUSH', prefix .. log, entry)
    redis.call('LTRIM', prefix .. log, -max_entries, -1)
  end
end
return 1
