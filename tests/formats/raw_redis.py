"""Every key of a Redis as JSON, and back, with none of the product's code in between."""

import json


def dump(client):
    readers = {
        b"string": client.get,
        b"hash": lambda key: sorted(client.hgetall(key).items()),
        b"list": lambda key: client.lrange(key, 0, -1),
        b"zset": lambda key: client.zrange(key, 0, -1, withscores=True),
        b"stream": lambda key: [(at, list(fields.items())) for at, fields in client.xrange(key)],
    }
    keys = ((key, client.type(key)) for key in sorted(client.keys()))
    rows = [(key, kind, readers[kind](key)) for key, kind in keys]
    # Latin-1 gives each byte a character, so that text stays readable and nothing is lost.
    lines = (json.dumps(row, default=lambda data: data.decode("latin-1")) for row in rows)
    return "".join(f"{line}\n" for line in lines)


def load(client, text):
    for line in text.splitlines():
        key, kind, value = _as_bytes(json.loads(line))
        if kind == b"string":
            client.set(key, value)
        elif kind == b"hash":
            client.hset(key, mapping=dict(value))
        elif kind == b"list":
            client.rpush(key, *value)
        elif kind == b"zset":
            client.zadd(key, dict(value))
        else:
            for at, fields in value:
                client.xadd(key, dict(fields), id=at)


def _as_bytes(value):
    if isinstance(value, list):
        return [_as_bytes(each) for each in value]
    return value.encode("latin-1") if isinstance(value, str) else value
