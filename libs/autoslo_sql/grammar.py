"""Checks with sqlglot that a template is one query."""

import logging

from sqlglot import Dialect, exp

from autoslo_sql.lexer import LITERAL

# Its warnings quote the statement.
logging.getLogger("sqlglot").disabled = True

_DIALECTS = [Dialect.get_or_raise(name) for name in ("postgres", "redshift")]
# The parser backtracks, on some inputs exponentially.
_MAX_NODES_PER_TOKEN = 8


def is_query(tokens: list[str]) -> bool:
    # Redshift's TOP takes nothing but a number.
    template = " ".join(tokens).lstrip("; ").replace(f" top {LITERAL}", " top 1")
    for dialect in _DIALECTS:
        parser = dialect.parser(max_nodes=_MAX_NODES_PER_TOKEN * len(tokens))
        try:
            (tree,) = parser.parse(dialect.tokenize(template), template)
        except Exception:
            # On odd input it also raises RecursionError, IndexError and the like.
            continue
        if isinstance(tree, exp.Query | exp.Values):
            return True
    return False
