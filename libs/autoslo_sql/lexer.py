r"""Turns a statement into the tokens of its template, in one linear pass.

Comments go, words are lowered, every literal or placeholder becomes `LITERAL`, and a list of like
items shrinks to one. Statements are classified from these tokens alone, so two statements with
one fingerprint always have one kind. For that to be safe, no token that the database would run
may be taken for part of a literal or a comment here: where that is in doubt, the tokens end with
`OPAQUE`. sqlglot's tokenizer has no such rule, and is several times slower.
"""

import hashlib
import re

from autoslo_core.errors import InputError
from autoslo_sql.functions import words

# Redshift's own limit.
MAX_SQL_BYTES = 16 * 1024 * 1024
MAX_NESTING = 1000
# Bounds the work of every later step. Lists have already shrunk when tokens are counted.
MAX_TOKENS = 50_000
# Bounds the lexer's own time, on millions of comments or of list items that it cannot skip.
_MAX_STEPS = 500_000

# A string, since it parses both where a number can stand and after DATE or INTERVAL.
LITERAL = "'1'"
# Last tokens. CUT: the text ends inside quotes or a comment. OPAQUE: the rest was not read.
CUT = "<cut>"
OPAQUE = "<opaque>"


class StatementTooLarge(InputError):
    pass


class StatementTooDeep(InputError):
    pass


_LETTER = r"A-Za-z_\x80-\U0010ffff"
# `1_0$$` is a number and a quote in PostgreSQL 16, but a number and a word in Redshift.
_NUMBER = (
    r"(?>0[xob][0-9a-fA-F_]++|(?:\d[\d_]*+\.?[\d_]*+|\.\d[\d_]*+)(?:[eE][-+]?\d++)?)"
    rf"(?![{_LETTER}$])"
)
# Has no \' in it, so it ends at the same place whether or not a backslash escapes. Repeats have
# bounds here and below: a match holds the interpreter's lock, and other callers are waiting.
_STRING = r"(?>(?:[eEbBxXnN]|[uU]&)?'(?:[^'\\]++|''|\\[^']){0,256})'(?!')"
_TOKEN = re.compile(
    rf"""\s*+(?:
      (?![eEbBxXnN]'|[uU]&['"])([{_LETTER}][{_LETTER}\d$]*+)
    | ({_STRING}|{_NUMBER}|\$\d++(?![{_LETTER}$])|%(?:\(\w++\))?s(?![{_LETTER}\d$]))
    | ([(\[]) | ([)\]]) | (,)
    | (--[^\n\r]*+)
    | (/\*|[eE]?'|"|\$(?:[{_LETTER}][{_LETTER}\d]*+)?\$)
    | (::|<=|>=|<>|!=|\|\||->>?|\#>>?|@>|<@|&&|=>|<<|>>|!?~~?\*?|\?[|&]?
       |(?!\.\d)[-+*/%<>=.:;!@\#^&|])
    | (.) | \Z)""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_WORD, _VALUE, _OPEN, _CLOSE, _COMMA, _LINE_COMMENT, _QUOTE, _OPERATOR, _OTHER = range(1, 10)

_STRING_BODY = re.compile(r"(?:[^'\\]++|''|\\[^']){0,4096}")
_ESCAPING_BODY = re.compile(r"(?:[^'\\]++|''|\\.?){0,4096}", re.DOTALL)
_STANDARD_BODY = re.compile(r"(?:[^']++|''){0,4096}")
_NAME_BODY = re.compile(r'(?:[^"]++|""){0,4096}')
_COMMENT_MARK = re.compile(r"/\*|\*/")

_ITEM = rf"\s*+(?>{_STRING}|-?{_NUMBER}|null|NULL)\s*+"
_PLAIN_ITEMS = re.compile(
    rf"(?>(?:{_ITEM}|\s*+\({_ITEM}(?>(?:,{_ITEM}){{0,200}})\)\s*+),){{0,200}}", re.ASCII
)
_PLAIN = frozenset((LITERAL, "(", ")", ","))
_LIST_OPENERS = (["in", "("], ["array", "["])
_SPECIAL_WORDS = frozenset(("null", "true", "false", "values", "select"))
_BEFORE_SIGN = words("( [ , = <> != < > <= >= + - * / % select where and or between when then else")


class _EndsInQuotes(Exception):
    pass


class _Tokens:
    """The tokens so far, and the list that is open at each depth."""

    def __init__(self) -> None:
        self.tokens: list[str] = []
        # Where the open list's last two items start. `item` is 0 outside a list.
        self.item = self.previous_item = 0
        self.outer_lists: list[tuple[int, int]] = []
        self.too_deep = False
        self.met_escaped_quote = False

    def add_special_word(self, word: str) -> None:
        if word == "values":
            self.item, self.previous_item = len(self.tokens) + 1, 0
        elif word == "select":
            self.item = 0
        elif self.tokens[-1:] not in (["is"], ["not"]):
            return self.add_literal()
        return self.tokens.append(word)

    def add_literal(self) -> None:
        tokens = self.tokens
        if len(tokens) > 1 and tokens[-1] == "-" and tokens[-2] in _BEFORE_SIGN:
            tokens.pop()
        # The driver fills `IN %s` with a whole list.
        tokens += ("(", LITERAL, ")") if tokens and tokens[-1] == "in" else (LITERAL,)

    def open(self, bracket: str) -> None:
        self.tokens.append(bracket)
        self.outer_lists.append((self.item, self.previous_item))
        self.item = len(self.tokens) if self.tokens[-2:] in _LIST_OPENERS else 0
        self.previous_item = 0
        self.too_deep = len(self.outer_lists) > MAX_NESTING

    def close(self, bracket: str) -> None:
        self._drop_repeated_item()
        self.tokens.append(bracket)
        if bracket == "]" and self.tokens[-4:] == ["array", "[", LITERAL, "]"]:
            self.tokens[-4:] = [LITERAL]
        if self.outer_lists:
            self.item, self.previous_item = self.outer_lists.pop()
            # VALUES has no bracket of its own, so its last row ends here.
            self._drop_repeated_item()

    def next_item(self) -> bool:
        """Adds a comma to a list. True if the item before it is literals alone."""
        self._drop_repeated_item()
        plain = all(self.tokens[i] in _PLAIN for i in range(self.item, len(self.tokens)))
        self.tokens.append(",")
        self.previous_item, self.item = self.item, len(self.tokens)
        return plain

    def _drop_repeated_item(self) -> None:
        tokens, item, previous = self.tokens, self.item, self.previous_item
        alike = item and previous and len(tokens) - item == item - 1 - previous
        if alike and tokens[item:] == tokens[previous : item - 1]:
            del tokens[item - 1 :]
            self.item, self.previous_item = previous, 0


def lex(sql: str) -> list[str]:
    """The tokens of a statement to be run. Refuses one that is empty or past a limit."""
    if len(sql) > MAX_SQL_BYTES or len(sql.encode(errors="replace")) > MAX_SQL_BYTES:
        raise StatementTooLarge(f"The statement is over the limit of {MAX_SQL_BYTES >> 20} MB.")
    if "\0" in sql:
        raise InputError("The statement holds a NUL character, which the database cannot take.")
    scan = _scan_both_ways(sql)
    if scan.too_deep:
        raise StatementTooDeep(f"The statement nests brackets over {MAX_NESTING} deep.")
    if not scan.tokens:
        raise InputError("The statement is empty.")
    return scan.tokens


def lex_logged(sql: str) -> list[str]:
    """The tokens of any text at all, as far as it can be read."""
    return _scan_both_ways(sql).tokens


def fingerprint_of(tokens: list[str]) -> str:
    """Stored models, plans and SLO rules name templates by this, so it must never change."""
    template = "\0".join(tokens).encode(errors="surrogatepass")
    return hashlib.blake2b(template, digest_size=16).hexdigest()


def _scan_both_ways(sql: str) -> _Tokens:
    r"""In '...', \' ends the string in PostgreSQL, but not in Redshift, nor in PostgreSQL with
    standard_conforming_strings off. A reading that leaves a quote open would run nothing."""
    standard = _scan(sql, backslash_escapes=False)
    if not standard.met_escaped_quote:
        return standard
    escaping = _scan(sql, backslash_escapes=True)
    if standard.tokens == escaping.tokens or standard.tokens[-1:] == [CUT]:
        return escaping
    if escaping.tokens[-1:] == [CUT]:
        return standard
    # What follows the doubtful quote may be the inside of a literal, so none of it is kept.
    return _scan(sql, backslash_escapes=None)


def _scan(sql: str, *, backslash_escapes: bool | None) -> _Tokens:
    scan = _Tokens()
    tokens = scan.tokens
    steps = 0
    position: int | None = 0
    while position is not None:
        matches, position = _TOKEN.finditer(sql, position), None
        for match in matches:
            if (group := match.lastindex) is None:
                break
            text = match[group]
            steps += 1
            if group == _OTHER or scan.too_deep or len(tokens) >= MAX_TOKENS or steps > _MAX_STEPS:
                tokens.append(OPAQUE)
                break
            if group == _WORD:
                # The database folds only ASCII, whereas Python lowers the kelvin sign to k.
                word = text.lower() if text.isascii() else text
                if word in _SPECIAL_WORDS:
                    scan.add_special_word(word)
                else:
                    tokens.append(word)
            elif group == _OPERATOR or (group == _COMMA and not scan.item):
                tokens.append(text)
            elif group == _VALUE:
                scan.add_literal()
            elif group == _OPEN:
                scan.open(text)
            elif group == _CLOSE:
                scan.close(text)
            elif group == _QUOTE:
                position = _read_quoted(scan, sql, text, match.end(), backslash_escapes)
                break
            elif group == _COMMA and scan.next_item():
                # A short cut past items that would be dropped one by one.
                position = _end_of(_PLAIN_ITEMS, sql, match.end())
                break
    while tokens and tokens[-1] == ";":
        tokens.pop()
    return scan


def _read_quoted(
    scan: _Tokens, sql: str, opener: str, start: int, backslash_escapes: bool | None
) -> int | None:
    """Reads a comment, a quoted name or a string. Returns its end, or None to stop the scan."""
    end: int | None
    try:
        if opener == "/*":
            end = _comment_end(sql, start)
        elif opener == '"':
            end = _closing_quote(_NAME_BODY, sql, start) + 1
        elif opener[0] == "$":
            end = _dollar_quote_end(sql, start, opener)
        else:
            end = _string_end(scan, sql, start, backslash_escapes if opener == "'" else True)
    except _EndsInQuotes:
        scan.tokens.append(CUT)
        return None
    if end is None:
        scan.tokens.append(OPAQUE)
        return None
    if opener == '"':
        scan.tokens.append(sql[start - 1 : end])
    elif opener != "/*":
        scan.add_literal()
    return end


def _end_of(repeat: re.Pattern[str], sql: str, position: int) -> int:
    while (match := repeat.match(sql, position)) and match.end() > position:
        position = match.end()
    return position


def _closing_quote(body: re.Pattern[str], sql: str, position: int) -> int:
    if (end := _end_of(body, sql, position)) == len(sql):
        raise _EndsInQuotes
    return end


def _string_end(
    scan: _Tokens, sql: str, position: int, backslash_escapes: bool | None
) -> int | None:
    position = _closing_quote(_STRING_BODY, sql, position)
    if sql[position] == "'":
        return position + 1
    if backslash_escapes is None:
        return None
    scan.met_escaped_quote = True
    body = _ESCAPING_BODY if backslash_escapes else _STANDARD_BODY
    return _closing_quote(body, sql, position) + 1


def _dollar_quote_end(sql: str, start: int, tag: str) -> int:
    if (end := sql.find(tag, start)) < 0:
        raise _EndsInQuotes
    return end + len(tag)


def _comment_end(sql: str, start: int) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(sql, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    raise _EndsInQuotes
