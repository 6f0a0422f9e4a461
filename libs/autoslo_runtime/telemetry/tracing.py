"""Spans. Until `enable` is called they cost one test and import nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import grpc
    from opentelemetry.trace import Tracer

Attribute = str | int | float | bool

_tracer: Tracer | None = None


class Span(Protocol):
    def set_attribute(self, key: str, value: Attribute) -> None: ...


class _NoSpan:
    def set_attribute(self, key: str, value: Attribute) -> None:
        pass


_NO_SPAN = nullcontext(_NoSpan())


def enable(tracer: Tracer | None) -> None:
    global _tracer
    _tracer = tracer


def span(name: str, attributes: dict[str, Attribute] | None = None) -> AbstractContextManager[Span]:
    """A child of the current span. No attribute may hold SQL text: use the fingerprint."""
    return _NO_SPAN if _tracer is None else _span(_tracer, name, attributes=attributes)


def server_span(
    method: str, call: grpc.aio.ServicerContext[Any, Any]
) -> AbstractContextManager[Span]:
    """The span of an incoming call, in the caller's trace if it sent one."""
    return _NO_SPAN if _tracer is None else _server_span(_tracer, method, call)


def outgoing_headers() -> dict[str, str]:
    """What a call to another service must carry to stay in the current trace."""
    headers: dict[str, str] = {}
    if _tracer is not None:
        from opentelemetry import propagate

        propagate.inject(headers)
    return headers


def is_recording() -> bool:
    """Whether the current span is sampled, and so will be exported."""
    if _tracer is None:
        return False
    from opentelemetry import trace

    return trace.get_current_span().is_recording()


def current_ids() -> dict[str, str]:
    """The current `trace_id` and `span_id`, for a log line."""
    if _tracer is None:
        return {}
    from opentelemetry import trace

    ids = trace.get_current_span().get_span_context()
    if not ids.is_valid:
        return {}
    return {"trace_id": f"{ids.trace_id:032x}", "span_id": f"{ids.span_id:016x}"}


@contextmanager
def _span(tracer: Tracer, name: str, **options: Any) -> Iterator[Span]:
    from opentelemetry.trace import StatusCode

    # An error's type is recorded and its message is not: it can quote the statement's literals.
    with tracer.start_as_current_span(
        name, record_exception=False, set_status_on_exception=False, **options
    ) as current:
        try:
            yield current
        except Exception as error:
            current.set_attribute("error.type", type(error).__name__)
            current.set_status(StatusCode.ERROR)
            raise


@contextmanager
def _server_span(
    tracer: Tracer, method: str, call: grpc.aio.ServicerContext[Any, Any]
) -> Iterator[Span]:
    from opentelemetry import propagate
    from opentelemetry.trace import SpanKind

    parent = propagate.extract(dict(call.invocation_metadata() or ()))
    attributes = {"rpc.system": "grpc", "rpc.method": method}
    with _span(
        tracer, method, context=parent, kind=SpanKind.SERVER, attributes=attributes
    ) as current:
        try:
            yield current
        finally:
            current.set_attribute("rpc.response.status_code", getattr(call.code(), "name", "OK"))
