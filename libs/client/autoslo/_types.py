"""DB-API's type objects and constructors."""

from datetime import date, datetime, time


class _TypeGroup:
    """Equal to the `type_code` of each of its PostgreSQL types."""

    def __init__(self, *oids: int) -> None:
        self._oids = oids

    def __eq__(self, other: object) -> bool:
        return other is self or other in self._oids

    def __hash__(self) -> int:
        return hash(self._oids)


STRING = _TypeGroup(18, 19, 25, 1042, 1043)
BINARY = _TypeGroup(17)
NUMBER = _TypeGroup(20, 21, 23, 700, 701, 1700)
DATETIME = _TypeGroup(1082, 1083, 1114, 1184, 1186, 1266)
ROWID = _TypeGroup(26)

Binary = bytes
Date = date
Time = time
Timestamp = datetime


def TimestampFromTicks(ticks: float) -> datetime:
    return datetime.fromtimestamp(ticks).astimezone()


def DateFromTicks(ticks: float) -> date:
    return TimestampFromTicks(ticks).date()


def TimeFromTicks(ticks: float) -> time:
    return TimestampFromTicks(ticks).time()
