"""Connections to Redis, and the scheme that names every key."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import redis
import redis.asyncio
import redis.asyncio.retry
import redis.retry
from redis import exceptions
from redis.backoff import NoBackoff

from autoslo_core.errors import InputError
from autoslo_runtime.settings.redis import RedisSettings

FORMAT_VERSION = 1

# Keys carry the version, so a newer layout would merely look empty. This marker makes it an error.
_MARK_FORMAT = """
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('SET', KEYS[1], ARGV[1]) end
return redis.call('GET', KEYS[1])
"""


class StoreUnavailableError(InputError):
    """Redis cannot be reached, does not answer in time, or refuses to work."""


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    try:
        yield
    except (exceptions.NoScriptError, exceptions.WatchError):
        raise  # Part of the protocol: the caller loads the script, or tries again.
    except exceptions.RedisError as error:
        options = client.connection_pool.connection_kwargs
        where = options.get("path") or f"{options.get('host')}:{options.get('port', 6379)}"
        if isinstance(error, exceptions.AuthenticationError):
            problem = "refused the password: check redis.password"
        elif isinstance(error, exceptions.TimeoutError):
            problem = f"did not answer within {options['socket_timeout']:g} s"
        elif isinstance(error, exceptions.ConnectionError):
            problem = f"is unreachable: check that it is running, and redis.url ({error})"
        elif any(code in str(error) for code in ("maxmemory", "read only", "MISCONF", "BUSY ")):
            problem = f"refuses writes ({error})"
        else:
            raise
        raise StoreUnavailableError(f"Redis at {where} {problem}.") from None


class _Pipeline(redis.client.Pipeline):
    def execute(self, raise_on_error: bool = True) -> Any:
        with _explained(self):
            return super().execute(raise_on_error)


class _Redis(redis.Redis):
    def execute_command(self, *args: Any, **options: Any) -> Any:
        with _explained(self):
            return super().execute_command(*args, **options)  # type: ignore[no-untyped-call]

    def pipeline(self, transaction: bool = True, shard_hint: Any = None) -> _Pipeline:
        return _Pipeline(self.connection_pool, self.response_callbacks, transaction, shard_hint)


class _AsyncPipeline(redis.asyncio.client.Pipeline):
    async def execute(self, raise_on_error: bool = True) -> Any:
        with _explained(self):
            return await super().execute(raise_on_error)


class _AsyncRedis(redis.asyncio.Redis):
    async def execute_command(self, *args: Any, **options: Any) -> Any:
        with _explained(self):
            return await super().execute_command(*args, **options)  # type: ignore[no-untyped-call]

    def pipeline(self, transaction: bool = True, shard_hint: Any = None) -> _AsyncPipeline:
        pool, callbacks = self.connection_pool, self.response_callbacks
        return _AsyncPipeline(pool, callbacks, transaction, shard_hint)


@dataclass(frozen=True)
class _Keys:
    prefix: str

    def key(self, *parts: str) -> str:
        """`key("models", "3")` is `autoslo:v1:models:3`."""
        return ":".join((self.prefix, f"v{FORMAT_VERSION}", *parts))


@dataclass(frozen=True)
class Store(_Keys):
    """A thread-safe client. Replies are bytes, and a failure is a StoreUnavailableError."""

    # Any, because redis-py annotates each command with a union of its sync and asyncio results.
    redis: Any

    def now_s(self) -> float:
        """Redis's clock, the only one on which all pods agree."""
        seconds, microseconds = self.redis.time()
        return float(seconds + microseconds / 1e6)

    def close(self) -> None:
        self.redis.close()


@dataclass(frozen=True)
class AsyncStore(_Keys):
    """The asyncio twin of Store."""

    redis: Any

    async def close(self) -> None:
        await self.redis.aclose()


def connect(settings: RedisSettings) -> Store:
    """Connects at once, so that a wrong address or a newer stored format shows at start-up."""
    client = _client(_Redis, redis.retry.Retry, settings)
    _check_format(client.eval(_MARK_FORMAT, 1, f"{settings.prefix}:format", FORMAT_VERSION))
    return Store(settings.prefix, client)


async def connect_async(settings: RedisSettings) -> AsyncStore:
    client = _client(_AsyncRedis, redis.asyncio.retry.Retry, settings)
    _check_format(await client.eval(_MARK_FORMAT, 1, f"{settings.prefix}:format", FORMAT_VERSION))
    return AsyncStore(settings.prefix, client)


def _client(kind: Any, retry_kind: Any, settings: RedisSettings) -> Any:
    # No retries: a script whose reply was lost may have run, and callers have their own fallback.
    retry, options = retry_kind(NoBackoff(), 0), _options(settings)
    try:
        return kind.from_url(settings.url.get_secret_value(), retry=retry, **options)
    except ValueError:  # Its message can quote a piece of the password.
        raise InputError(
            "redis.url is malformed: write it like redis://HOST:6379/0, and give a password with "
            "special characters as redis.password."
        ) from None


def _options(settings: RedisSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "socket_timeout": settings.timeout_s,
        "socket_connect_timeout": settings.timeout_s,
    }
    if settings.password is not None:
        options["password"] = settings.password.get_secret_value()
    scheme = settings.url.get_secret_value().partition(":")[0]
    if scheme != "unix":
        options["socket_keepalive"] = True
    if scheme == "rediss":
        if settings.ca_file is not None and not settings.ca_file.is_file():
            raise InputError(f"redis.ca_file: there is no file {settings.ca_file}.")
        options |= {"ssl_check_hostname": True, "ssl_ca_certs": settings.ca_file}
    return options


def _check_format(stored: Any) -> None:
    if int(stored) > FORMAT_VERSION:
        raise InputError(
            f"Redis holds AutoSLO state in format {int(stored)}, and this release reads format "
            f"{FORMAT_VERSION}: upgrade AutoSLO, or set another redis.prefix."
        )
