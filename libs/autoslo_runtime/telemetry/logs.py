"""Logs on stderr: one line each, in JSON or text."""

import json
import logging
import traceback
from datetime import UTC, datetime

from autoslo_runtime.settings.telemetry import TelemetrySettings
from autoslo_runtime.telemetry import tracing

_STANDARD_FIELDS = {*logging.makeLogRecord({}).__dict__, "message", "asctime"}


class LineFormatter(logging.Formatter):
    """Writes a record's `extra` as fields."""

    def __init__(self, service: str, as_json: bool) -> None:
        super().__init__()
        self._service = service
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": record.levelname.lower(), "service": self._service}
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        fields |= tracing.current_ids()
        if record.exc_info and record.exc_info[1]:
            fields["error"] = _without_messages(record.exc_info[1])
        message = record.getMessage()
        if self._as_json:
            line = {**fields, **head, "logger": record.name, "message": message}
            return json.dumps(head | line, default=str)
        pairs = [f"{key}={json.dumps(value, default=str)}" for key, value in fields.items()]
        # Escaped, so that a user's text can forge no line and drive no terminal.
        printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
        return " ".join([*head.values(), printable, *pairs])


def _without_messages(error: BaseException) -> list[str]:
    """Each error's type and stack. Its message could quote a password or a SQL literal."""
    lines: list[str] = []
    pending, seen = [error], set()
    while pending:
        if id(error := pending.pop()) in seen:
            continue
        seen.add(id(error))
        lines.append(f"{type(error).__module__}.{type(error).__qualname__}")
        frames = traceback.extract_tb(error.__traceback__)
        lines += [f"  {frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
        if cause := error.__cause__ or error.__context__:
            pending.append(cause)
        if isinstance(error, BaseExceptionGroup):
            pending += error.exceptions
    return lines


def configure_logs(service: str, telemetry: TelemetrySettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter(service, as_json=telemetry.log_format == "json"))
    level = logging.getLevelNamesMapping()[telemetry.log_level.upper()]
    # Other libraries stay at warning: botocore's debug lines hold credentials.
    handler.addFilter(lambda record: _is_ours(record) or record.levelno >= logging.WARNING)
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    # Its warnings quote the statement that it could not parse.
    logging.getLogger("sqlglot").disabled = True


def _is_ours(record: logging.LogRecord) -> bool:
    return record.name.startswith("autoslo")
