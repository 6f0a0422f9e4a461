"""The AutoSLO SDK: DB-API 2.0 with a latency SLO on every statement.

    with autoslo.connect("localhost:50051") as conn:
        rows = conn.execute("select count(*) from item", slo=2.0).fetchall()

`autoslo.aio` is the same for asyncio.
"""

from autoslo import aio
from autoslo._blocking import Connection, Cursor, connect
from autoslo._channels import TLS
from autoslo._errors import (
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    OutcomeUnknownError,
    ProgrammingError,
    QueryCanceledError,
    Warning,
)
from autoslo._placement import Placement
from autoslo._result import Column, Report
from autoslo._types import (
    BINARY,
    DATETIME,
    NUMBER,
    ROWID,
    STRING,
    Binary,
    Date,
    DateFromTicks,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
)

apilevel = "2.0"
threadsafety = 2  # Threads may share a connection, but not a cursor.
paramstyle = "pyformat"

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "TLS",
    "Binary",
    "Column",
    "Connection",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "OutcomeUnknownError",
    "Placement",
    "ProgrammingError",
    "QueryCanceledError",
    "Report",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "aio",
    "apilevel",
    "connect",
    "paramstyle",
    "threadsafety",
]
