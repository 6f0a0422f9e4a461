"""The Lua scripts that are too long to read as strings."""

from functools import cache
from importlib import resources


@cache
def lua(name: str) -> str:
    return resources.files(__name__).joinpath(f"{name}.lua").read_text()
