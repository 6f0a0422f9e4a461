"""Reads the config file, however an editor saved it. Errors give a line, never its text."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from autoslo_core.errors import InputError

# A Kubernetes ConfigMap holds no more.
MAX_FILE_BYTES = 1 << 20
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16's, which it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NULL = re.compile(r"^(?:~|null|Null|NULL|)$")
_NAMED = re.compile(r"(alias|tag|handle) ['\"].*")


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, for the schema to convert.

    YAML's own guesses lose data: a password 0123 would be 83, a class named `no` would be False.
    """

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return node


_Loader.add_implicit_resolver("tag:yaml.org,2002:null", _NULL, ["~", "n", "N", ""])
_Loader.add_implicit_resolver("tag:yaml.org,2002:merge", re.compile("^<<$"), ["<"])


def read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a config file.")
    return content


def decode(content: bytes, origin: str) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark))
    try:
        return content.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{origin}, line {line}: not UTF-8. Save the file as UTF-8.") from None


def parse_yaml(text: str, origin: str) -> object:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = f", line {mark.line + 1}" if mark else ""
        if mark and text[mark.index : mark.index + 1] == "\t":
            raise InputError(f"{origin}{line}: YAML takes spaces, not tabs.") from None
        if mark and "\xa0" in "".join(text[: mark.index + 1].splitlines()[-2:]):
            raise InputError(f"{origin}{line}: a no-break space here or just above.") from None
        # An unquoted password that starts with * or ! comes back as an alias's or a tag's name.
        problem = re.sub(
            r"(alias|tag|handle) ['\"].*", "value: put it in quotes", error.problem or ""
        )
        raise InputError(f"{origin}{line}: {problem}.") from None
    except yaml.reader.ReaderError as error:
        line = f", line {text.count(chr(10), 0, error.position) + 1}"
        raise InputError(f"{origin}{line}: a control character. Save the file as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{origin}: nested too deeply.") from None
    except (ValueError, KeyError, AttributeError, IndexError):
        raise InputError(f"{origin}: a value does not fit its !! tag. Remove the tag.") from None
