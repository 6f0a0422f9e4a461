"""Bearer tokens. A method needs an admin token unless its service says otherwise."""

import hashlib
import hmac
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import grpc
from pydantic import SecretStr

from autoslo_runtime.settings.security import AuthSettings

HEALTH_PREFIX = "/grpc.health.v1.Health/"
_REFLECTION_PREFIX = "/grpc.reflection."


class TokenCheck(grpc.aio.ServerInterceptor):
    def __init__(self, auth: AuthSettings, query_methods: Iterable[str]) -> None:
        """`query_methods` are full paths, like /autoslo.v1.RouterService/Execute."""
        self._query_digests = _digests(auth.query_tokens)
        self._admin_digests = _digests(auth.admin_tokens)
        self._query_methods = frozenset(query_methods)

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        return self._refusal(handler_call_details) or await continuation(handler_call_details)

    def _refusal(self, call: grpc.HandlerCallDetails) -> Any:
        if call.method.startswith(HEALTH_PREFIX):
            return None
        header = dict(call.invocation_metadata or ()).get("authorization", "")
        scheme, _, token = str(header).partition(" ")
        if scheme.lower() != "bearer":
            return _NO_TOKEN
        digest = _digest(token.strip())
        is_admin = _is_among(digest, self._admin_digests)
        is_query = _is_among(digest, self._query_digests)
        if not (is_admin or is_query):
            return _WRONG_TOKEN
        open_to_query = call.method in self._query_methods or call.method.startswith(
            _REFLECTION_PREFIX
        )
        return None if is_admin or open_to_query else _NOT_ADMIN


def _digest(token: str) -> bytes:
    # Digests are all one length, so a comparison does not give away a token's.
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _digests(tokens: Iterable[SecretStr]) -> list[bytes]:
    return [_digest(token.get_secret_value()) for token in tokens]


def _is_among(digest: bytes, digests: list[bytes]) -> bool:
    return sum(hmac.compare_digest(digest, known) for known in digests) > 0


def _refuse(code: grpc.StatusCode, message: str) -> Any:
    async def abort(_: object, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        await context.abort(code, message)

    # A streaming handler fits any method, and answers without reading the caller's message.
    return grpc.stream_stream_rpc_method_handler(abort)


_NO_TOKEN = _refuse(
    grpc.StatusCode.UNAUTHENTICATED, "This service needs a token: pass one or set AUTOSLO_TOKEN."
)
_WRONG_TOKEN = _refuse(grpc.StatusCode.UNAUTHENTICATED, "The token is not valid.")
_NOT_ADMIN = _refuse(grpc.StatusCode.PERMISSION_DENIED, "This call needs an admin token.")
