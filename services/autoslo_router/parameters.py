"""A statement's typed parameters, as the Python values that the driver binds."""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from autoslo.v1.router_pb2 import Statement, Value
from autoslo_core.errors import InputError
from autoslo_warehouse.binding import Parameters


def parameters_of(statement: Statement) -> Parameters | None:
    if statement.parameters and statement.named_parameters:
        raise InputError("Give parameters by position or by name, not both.")
    if statement.named_parameters:
        return {name: _python(value) for name, value in statement.named_parameters.items()}
    if statement.parameters or statement.has_parameters:
        return [_python(value) for value in statement.parameters]
    return None


# Text is parsed rather than passed through, so that no caller can put SQL in a number.
_CONVERTERS: dict[str, Callable[[Any], object]] = {
    "numeric": Decimal,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timestamp": datetime.fromisoformat,
    "uuid": UUID,
    "interval": lambda span: timedelta(days=span.days, microseconds=span.microseconds),
    "array": lambda items: [_python(item) for item in items.values],
    "tuple": lambda items: tuple(_python(item) for item in items.values),
}


def _python(value: Value) -> object:
    if (kind := value.WhichOneof("kind")) is None:
        return None
    content = getattr(value, kind)
    try:
        return _CONVERTERS[kind](content) if kind in _CONVERTERS else content
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        raise InputError(f"A parameter is not a valid {kind}.") from None
