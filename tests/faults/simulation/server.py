"""A real Valkey that runs the real scripts by the fake clock, behind links that can fail."""

import redis

from autoslo_store.connection import AsyncStore, Store, StoreUnavailableError

PREFIX = "simulation"

# Put before each script. The time comes in front of its own arguments, and keys expire by it.
_ON_THE_FAKE_CLOCK = """
local real, seconds, microseconds, stream_ms = redis, ARGV[1], ARGV[2], ARGV[3]
local ARGV, fake_now = {unpack(ARGV, 4)}, seconds + microseconds / 1e6
for _, key in ipairs(real.call('ZRANGEBYSCORE', 'expiries', '-inf', fake_now)) do
  real.call('DEL', key)
  real.call('ZREM', 'expiries', key)
end
local function expire(key, ms, condition)
  if real.call('EXISTS', key) == 0 then return 0 end
  return real.call('ZADD', 'expiries', condition or 'CH', fake_now + ms / 1000, key)
end
local redis = setmetatable({}, {__index = real})
function redis.call(command, ...)
  if command == 'TIME' then return {seconds, microseconds} end
  if command == 'PEXPIRE' then return expire(...) end
  if command == 'SET' and select(3, ...) == 'PX' then
    local key, value, _, ms = ...
    real.call('SET', key, value)
    return expire(key, ms)
  end
  if command ~= 'XADD' then return real.call(command, ...) end
  local arguments = {...}
  for i, argument in ipairs(arguments) do
    if argument == '*' then arguments[i] = stream_ms .. '-*' break end
  end
  return real.call('XADD', unpack(arguments))
end
"""
_ONE_COMMAND = "return redis.call(unpack(ARGV))"


class Server:
    def __init__(self, url, timeline):
        self.is_up = True
        self._timeline = timeline
        self._client = redis.Redis.from_url(url, single_connection_client=True)
        self.pool = self._client.connection_pool
        self._digests, self._documents = {}, {}
        self._stream_ms = 0
        self.wipe()

    def wipe(self):
        self._client.flushall()
        self.forget_documents()

    def forget_documents(self):
        self._documents.clear()

    def close(self):
        self._client.close()
        self.pool.disconnect()

    def run(self, name, *arguments, **options):
        if name == "TIME":
            return self._time()
        if name == "EVAL":
            script, count, *rest = arguments
            return self._evaluate(script, rest[:count], rest[count:])
        if name in ("SET", "PEXPIRE", "EXISTS"):
            return self._evaluate(_ONE_COMMAND, (), (name, *arguments))
        if name not in ("HGET", "HMGET"):
            return self._client.execute_command(name, *arguments, **options)
        # The fleet's record, plans and SLO rules: half of all calls, and they seldom change.
        if arguments not in self._documents:
            self._documents[arguments] = self._client.execute_command(name, *arguments, **options)
        return self._documents[arguments]

    def _time(self):
        return divmod(round(self._timeline.redis_s * 1e6), 10**6)

    def _evaluate(self, script, keys, arguments):
        if script not in self._digests:
            self._digests[script] = self._client.script_load(_ON_THE_FAKE_CLOCK + script)
        if "change.ledger" in script:
            self.forget_documents()
        self._stream_ms = max(self._stream_ms, int(self._timeline.redis_s * 1000))
        clock = (*self._time(), self._stream_ms)
        connection = self._client.connection  # Past the client's layers, for speed.
        command = ("EVALSHA", self._digests[script], len(keys), *keys, *clock, *arguments)
        connection.send_command(*command)
        return connection.read_response()


class Link(redis.Redis):
    """One process's way to the server. `before` and `after` each call, anything may happen."""

    def __init__(self, server, before=lambda: None, after=lambda: None, never_fails=False):
        super().__init__(connection_pool=server.pool)
        self.is_cut = False
        self._never_fails = never_fails
        self._server, self._before, self._after = server, before, after

    @property
    def is_working(self):
        return self._never_fails or (self._server.is_up and not self.is_cut)

    def execute_command(self, *command, **options):
        self._before()
        if not self.is_working:
            raise StoreUnavailableError("Redis is unreachable.")
        reply = self._server.run(*command, **options)
        self._after()
        return reply

    def register_script(self, script):
        return lambda keys, arguments: self.eval(script, len(keys), *keys, *arguments)

    @property
    def store(self):
        return Store(PREFIX, self)

    @property
    def async_store(self):
        return AsyncStore(PREFIX, _Awaited(self))


class _Awaited:
    def __init__(self, link):
        self._link = link

    def register_script(self, script):
        async def call(keys, arguments):
            return self._link.register_script(script)(keys, arguments)

        return call
