"""A statement's fingerprint, kind and features."""

from dataclasses import dataclass

from autoslo_sql.features import QueryFeatures
from autoslo_sql.grammar import is_query
from autoslo_sql.kind import Kind, doubt, objection
from autoslo_sql.lexer import fingerprint_of, lex
from autoslo_sql.outline import outline_of, sql_features


@dataclass(frozen=True, slots=True)
class Analysis:
    """Depends on the fingerprint alone, so it can be cached by it. It holds no literal."""

    fingerprint: str
    kind: Kind
    reason: str
    features: QueryFeatures

    @property
    def writer_only(self) -> bool:
        return self.kind is not Kind.READ


def fingerprint(sql: str) -> str:
    """Names the statement's template, without parsing it."""
    return fingerprint_of(lex(sql))


def analyze(sql: str) -> Analysis:
    """Bind parameters first: a value pasted inside quotes or a comment can change the kind."""
    tokens = lex(sql)
    outline = outline_of(tokens)
    kind, reason = (
        objection(tokens, outline)
        or doubt(tokens, outline)
        or (
            (Kind.READ, "It is a plain read.")
            if is_query(tokens)
            else (Kind.UNPROVEN, "It could not be parsed.")
        )
    )
    features = QueryFeatures(sql_features(tokens, outline))
    return Analysis(fingerprint_of(tokens), kind, reason, features)
