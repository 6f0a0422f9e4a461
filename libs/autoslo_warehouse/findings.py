"""The results of checking a config against the world."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "warning", "failed", "skipped"]


@dataclass(frozen=True)
class Finding:
    check: str
    status: Status
    # What was found and, unless all is well, what to do. It holds no secret.
    detail: str
