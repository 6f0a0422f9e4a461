"""Carries what AutoSLO has learned, and what operators have set, from one Redis to another.

An export only reads, in small pieces, so it works on a busy or a full server. An import fills keys
of its own, and one script then moves them all into place.
"""

import base64
import secrets
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from redis.exceptions import ResponseError

from autoslo_core.errors import InputError
from autoslo_store import documents
from autoslo_store.backup_file import DamagedBackupError, Piece, read_backup, write_backup
from autoslo_store.connection import Store, StoreUnavailableError
from autoslo_store.fleet import Carried, carry_in, read_fleet

# Each key that is carried, with its type in Redis.
KEYS = {
    "models:current": "string",
    "models:entries": "hash",
    "models:files": "hash",
    "plans": "hash",
    "slo": "hash",
    "templates:used": "zset",
    "templates:features": "hash",
    "templates:runs": "hash",
    "reservoir:counts": "hash",
    "reservoir:arrivals": "hash",
    "reservoir:used": "zset",
    "reservoir:templates": "hash",
    "training": "stream",
}
_FLEET = "fleet"  # Not the key itself: see Carried.
_BINARY = "models:files"

_ROWS_PER_READ = 500
_STAGING_S = 3600  # What a killed import leaves behind expires.

# KEYS: pairs of a staged key and its place. ARGV: whether to replace, and which were staged.
_MOVE_IN = """
for i = 1, #KEYS / 2 do
  if redis.call('EXISTS', KEYS[2 * i - 1]) ~= tonumber(ARGV[i + 1]) then return 'lost' end
  if ARGV[1] == '0' and redis.call('EXISTS', KEYS[2 * i]) == 1 then return 'occupied' end
end
for i = 1, #KEYS / 2 do
  redis.call('UNLINK', KEYS[2 * i])
  if ARGV[i + 1] == '1' then
    redis.call('RENAME', KEYS[2 * i - 1], KEYS[2 * i])
    redis.call('PERSIST', KEYS[2 * i])
  end
end
return 'done'
"""


@dataclass(frozen=True)
class Summary:
    exported_s: float
    models: int
    plans: int
    templates: int
    reservoir_hours: int
    training_queries: int
    slo_applied: bool

    @staticmethod
    def of(exported_s: float, rows: Counter[str]) -> "Summary":
        return Summary(
            exported_s,
            models=rows["models:files"],
            plans=max(0, rows["plans"] - 2),  # Less the index, and the version in force.
            templates=rows["templates:features"],
            reservoir_hours=rows["reservoir:counts"],
            training_queries=rows["training"],
            slo_applied=rows["slo"] > 0,
        )


def export_state(store: Store, file: IO[bytes]) -> Summary:
    now_s = store.now_s()
    return Summary.of(now_s, write_backup(file, now_s, _pieces(store)))


def _pieces(store: Store) -> Iterator[Piece]:
    yield from _models(store)
    for name in ("plans", "slo"):
        yield _piece(name, store.redis.hgetall(store.key(name)).items())
    yield _piece(_FLEET, [("", documents.dump(Carried, Carried.of(read_fleet(store))))])
    for name in ("reservoir:counts", "reservoir:arrivals"):
        for hour in sorted(store.redis.hkeys(store.key(name))):
            yield _piece(name, [(hour, store.redis.hget(store.key(name), hour))])
    yield from _training_log(store)
    # Last, so that they include those of the newest hours and queries.
    yield from _templates(store, "reservoir:used", "reservoir:templates")
    yield from _templates(store, "templates:used", "templates:features", "templates:runs")
    if not store.redis.exists(f"{store.prefix}:format"):
        raise InputError("Redis lost its data during the export.")


def _piece(name: str, rows: Any) -> Piece:
    """Leaves out a row that has gone since its name was read."""
    return Piece(name, [[_text(cell) for cell in row] for row in rows if row[-1] is not None])


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _models(store: Store) -> Iterator[Piece]:
    reading = store.redis.pipeline().get(store.key("models:current"))
    current, entries = reading.hgetall(store.key("models:entries")).execute()
    yield _piece("models:current", [("", current)])
    # The one in force comes first, before a new model could push it out.
    for version in sorted(entries, key=lambda version: (version != current, version)):
        if (data := store.redis.hget(store.key(_BINARY), version)) is not None:
            yield _piece(_BINARY, [(version, base64.b64encode(data))])
            yield _piece("models:entries", [(version, entries[version])])


def _templates(store: Store, index: str, *tables: str) -> Iterator[Piece]:
    """By the index, since a template that is not in it would never make room for another."""
    used = store.redis.zrange(store.key(index), 0, -1, withscores=True)
    for start in range(0, len(used), _ROWS_PER_READ):
        rows = used[start : start + _ROWS_PER_READ]
        names, reading = [name for name, _ in rows], store.redis.pipeline()
        for table in tables:
            reading.hmget(store.key(table), names)
        columns = reading.execute()
        yield _piece(index, (row for row, kept in zip(rows, columns[0], strict=True) if kept))
        for table, values in zip(tables, columns, strict=True):
            yield _piece(table, zip(names, values, strict=True))


def _training_log(store: Store) -> Iterator[Piece]:
    key, after = store.key("training"), "-"
    for newest, _ in store.redis.xrevrange(key, count=1):
        while entries := store.redis.xrange(key, after, newest, count=_ROWS_PER_READ):
            yield _piece("training", ((at, *sum(fields.items(), ())) for at, fields in entries))
            after = f"({entries[-1][0].decode()}"


def import_state(store: Store, file: IO[bytes], *, replace: bool = False) -> Summary:
    """Unless `replace`, Redis must hold none of what a backup carries."""
    exported_s, pieces = read_backup(file)
    if not replace:
        _check_empty(store)
    run = secrets.token_hex(8)
    staged = {name: store.key("import", run, name) for name in KEYS}
    rows: Counter[str] = Counter()
    carried = Carried()
    try:
        for piece in pieces:
            if piece.key == _FLEET:
                carried = _carried(piece)
            else:
                _stage(store, staged, piece, rows[piece.key])
                rows[piece.key] += len(piece.rows)
        if not replace:
            _check_empty(store)
        # Before the plan is in force, or the spinups that it has had would be made again.
        carry_in(store, carried)
        keys = [key for name in KEYS for key in (staged[name], store.key(name))]
        flags = [int(replace), *(int(rows[name] > 0) for name in KEYS)]
        if (answer := store.redis.eval(_MOVE_IN, len(keys), *keys, *flags)) == b"occupied":
            _check_empty(store)
        if answer != b"done":
            raise _lost()
    finally:
        with suppress(StoreUnavailableError):
            store.redis.unlink(*staged.values())
    return Summary.of(exported_s, rows)


def _check_empty(store: Store) -> None:
    if held := sorted({name.split(":")[0] for name in KEYS if store.redis.exists(store.key(name))}):
        raise InputError(
            f"Redis already holds state under the prefix {store.prefix} ({', '.join(held)}), so "
            "nothing was imported. Export that if you need it, and then pass --replace."
        )


def _lost() -> InputError:
    return InputError("Redis lost part of the import before it was complete: run it again.")


def _carried(piece: Piece) -> Carried:
    try:
        ((_, text),) = piece.rows
        return documents.load(Carried, text.encode())
    except (InputError, ValueError):
        raise DamagedBackupError("its mode and caps cannot be read") from None


def _stage(store: Store, staged: dict[str, str], piece: Piece, rows_before: int) -> None:
    if piece.key not in KEYS:
        raise DamagedBackupError(f"it holds an unknown key, {piece.key[:40]!r}")
    key, writing = staged[piece.key], store.redis.pipeline()
    try:
        writing.exists(key)
        for name, *values in piece.rows:
            match KEYS[piece.key], values:
                case "string", [value]:
                    writing.set(key, value)
                case "hash", [value]:
                    is_binary = piece.key == _BINARY
                    writing.hset(key, name, base64.b64decode(value) if is_binary else value)
                case "zset", [score]:
                    writing.zadd(key, {name: score})
                case "stream", _:
                    writing.execute_command("XADD", key, name, *values)
                case _:
                    raise ValueError
        existed, *_ = writing.expire(key, _STAGING_S).execute()
    except StoreUnavailableError:
        raise
    except (ValueError, ResponseError):
        raise DamagedBackupError(f"a row of {piece.key} is malformed") from None
    if rows_before and not existed:
        raise _lost()
