"""What the registry does in one step, as Lua. Times are the registry's own, so no cell's counts.

Under the prefix, which carries the layout's version:

    groups              sorted set   when each group was last heard of
    seen:GROUP          sorted set   when each cell was
    addresses:GROUP     hash         each cell's cluster address, sealed with the group's secret
    cells:GROUP         hash         each cell's summary
    digest:GROUP        string       for a second: a digest of its members' addresses
    plan:GROUP          string       the last plan, sealed
    purges              stream       the ids of the fleet's purges
    orders, order-ids   hash, list   the orders of the latest; order-bytes counts them
    taken:ID            set          for a minute: the cells that have carried a purge out
"""

from edgeproxy.rules.purge_scope import MAX_OFFERED, MAX_ORDER_BYTES, MAX_ORDERS

PREFIX = "edgeproxy:1:"
SILENT_SECONDS = 10
"""How long after its last check-in a cell is still named as a member."""
FORGOTTEN_SECONDS = 600

_COMMON = f"""
local prefix, silent, forgotten = '{PREFIX}', {SILENT_SECONDS}, {FORGOTTEN_SECONDS}
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local function keys_of(group)
    return prefix..'seen:'..group, prefix..'addresses:'..group, prefix..'cells:'..group
end
local function forget(group, name)
    local seen, addresses, cells = keys_of(group)
    redis.call('ZREM', seen, name)
    redis.call('HDEL', addresses, name)
    redis.call('HDEL', cells, name)
    redis.call('DEL', prefix..'digest:'..group)
end
"""

# Members are listed at most once a second for each group, unless one has come, gone or moved.
CHECK_IN = f"""{_COMMON}
local group, name, address, summary, known_digest = unpack(ARGV)
local seen, addresses, cells = keys_of(group)
redis.call('ZADD', seen, now, name)
redis.call('HSET', cells, name, summary)
if redis.call('HGET', addresses, name) ~= address then
    redis.call('HSET', addresses, name, address)
elseif redis.call('GET', prefix..'digest:'..group) == known_digest then
    return {{known_digest}}
end
redis.call('ZADD', prefix..'groups', now, group)
redis.call('ZREMRANGEBYSCORE', prefix..'groups', 0, now - forgotten)
for _, key in ipairs({{seen, addresses, cells}}) do redis.call('EXPIRE', key, forgotten) end
for _, gone in ipairs(redis.call('ZRANGEBYSCORE', seen, 0, now - forgotten)) do
    forget(group, gone)
end
local names = redis.call('ZREVRANGEBYSCORE', seen, '+inf', now - silent, 'LIMIT', 0, 1000)
table.sort(names)
local members = redis.call('HMGET', addresses, unpack(names))
for place = 1, #names do members[place] = members[place] or '' end
local digest = redis.sha1hex(table.concat(members))
redis.call('SET', prefix..'digest:'..group, digest, 'EX', 1)
if digest == known_digest then return {{digest}} end
return {{digest, members}}
"""

LEAVE = f"{_COMMON} forget(ARGV[1], ARGV[2])"

CELLS = f"""{_COMMON}
local found = {{}}
for _, group in ipairs(redis.call('ZRANGEBYSCORE', prefix..'groups', now - forgotten, '+inf')) do
    local seen, _, cells = keys_of(group)
    local times = redis.call('ZRANGEBYSCORE', seen, now - forgotten, '+inf', 'WITHSCORES')
    for place = 1, #times, 2 do
        found[#found + 1] = math.floor(now - times[place + 1])
        found[#found + 1] = redis.call('HGET', cells, times[place]) or ''
    end
end
return found
"""

PUBLISH = f"""
local prefix, id, order = '{PREFIX}', ARGV[1], ARGV[2]
local orders, ids, size = prefix..'orders', prefix..'order-ids', prefix..'order-bytes'
if redis.call('HSETNX', orders, id, order) == 0 then return end
redis.call('SADD', prefix..'taken:'..id, '')
redis.call('EXPIRE', prefix..'taken:'..id, 60)
redis.call('XADD', prefix..'purges', 'MAXLEN', {MAX_OFFERED}, '*', 'id', id)
local count, bytes = redis.call('RPUSH', ids, id), redis.call('INCRBY', size, #order)
while count > 1 and (count > {MAX_ORDERS} or bytes > {MAX_ORDER_BYTES}) do
    local oldest = redis.call('LPOP', ids)
    count, bytes = count - 1, redis.call('DECRBY', size, redis.call('HSTRLEN', orders, oldest))
    redis.call('HDEL', orders, oldest)
end
"""

ORDERS = f"""
local found, room = {{}}, tonumber(ARGV[1])
for place = 2, #ARGV do
    local order = redis.call('HGET', '{PREFIX}orders', ARGV[place]) or ''
    found[place - 1], room = order, room - #order
    if room <= 0 then break end
end
return found
"""

NOTE_TAKEN = f"""
for place = 2, #ARGV do
    local key = '{PREFIX}taken:'..ARGV[place]
    if redis.call('EXISTS', key) == 1 then redis.call('SADD', key, ARGV[1]) end
end
"""
