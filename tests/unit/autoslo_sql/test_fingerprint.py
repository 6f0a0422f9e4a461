import pytest
from hypothesis import given
from hypothesis import strategies as st

from autoslo_core.errors import InputError
from autoslo_sql.lexer import (
    MAX_NESTING,
    MAX_SQL_BYTES,
    StatementTooDeep,
    StatementTooLarge,
    lex_logged,
)
from autoslo_sql.statement import analyze, fingerprint

ALIKE = {
    "literals": [
        f"select a from t where b = {literal}"
        for literal in (
            *("1", "-2.5e3", ".5", "0x1F", "1_000", "NULL", "true", "%s", "%(b)s", "$1"),
            *("'x'", "'it''s'", r"E'it\'s'", r"'it\'s'", r"'C:\'", "N'x'", "U&'x'", "X'ff'"),
            *("$$it's$$", "$a$ $$ $a$", "'--'", "'/*'", "array[1, 2]", "'" + "''" * 5000 + "'"),
        )
    ],
    "layout": [
        "select a,b from t",
        "SELECT A , B\r\n\tFROM T ;;",
        "/* a /* nested; */ 'comment */ select a, b -- it's\n from t -- end",
        "select a, b--\rfrom/**/t",
    ],
    "lists": [
        f"select * from t where a in {items}"
        for items in ("(1)", "(1, 2, 3)", "('a', null, -1)", "(%s, %s)", "%s", "(1, /**/ $$x$$)")
    ],
    "lists of casts": [
        "select * from t where a in ('2024-01-01'::date)",
        "select * from t where a in ('2024-01-01'::date, '2024-01-02'::date)",
    ],
    "lists of rows": [
        "select * from t where (a, b) in ((1, 2))",
        "select * from t where (a, b) in ((1, 2), (3, 4), (5, 6))",
    ],
    "rows": [
        "insert into t values (1, 'a') returning a, b",
        "insert into t values (1, 'a'), (2, NULL), (-3, E'\\'') returning a, b",
        "insert into t values " + "(1, 'a'), " * 60_000 + "(%s, %s) returning a, b",
    ],
    "rows with calls": [
        "insert into t values (1, now())",
        "insert into t values (1, now()), (2, now()), (3, now())",
    ],
}


@pytest.mark.parametrize("name", ALIKE)
def test_statements_that_differ_in_no_identifier_share_a_fingerprint(name):
    assert len({fingerprint(sql) for sql in ALIKE[name]}) == 1


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("select * from orders_3", "select * from orders_19"),
        ('select "A" from t', 'select "a" from t'),
        ('select "a b" from t', "select a b from t"),
        ("select a is null", "select a is true"),
        ("select a - 1", "select a + 1"),
        ("select a in (1, 2)", "select a in (1, nextval('s'), 2)"),
        ("select 1 -- ; drop table t", "select 1 --\r; drop table t"),
        ("select 1 /* /* */ ; drop table t */", "select 1 /* */ ; drop table t /* */"),
        ("select $$; drop table t; $$", "select a$$; drop table t; --$$"),
        ("select rank() over ()", "select ran\u212a() over ()"),
    ],
)
def test_statements_that_differ_in_meaning_do_not(one, other):
    assert fingerprint(one) != fingerprint(other)


def test_fingerprints_never_change_because_users_store_them():
    assert (
        fingerprint("select a from t where b in (1, 2) and c = 'x';")
        == "1966c4cb82f647a9b7dad963f3079de1"
    )


@pytest.mark.parametrize(
    "sql",
    [
        "select * from t where a = 'secret' and b = 987654 -- secret",
        "select $x$ from secret $x$, E'\\' from secret'",
        "select * from t where a = 'cut from secret",
        r"select 'a\' from secret(1) ', 'b\' from secret'",
    ],
)
def test_no_literal_survives(sql):
    kept = repr((lex_logged(sql), analyze(sql)))
    assert "secret" not in kept
    assert "987654" not in kept


@pytest.mark.parametrize("sql", ["", " \n", ";", "-- nothing", "/* */ ; ;"])
def test_an_empty_statement_is_refused(sql):
    with pytest.raises(InputError, match="empty"):
        fingerprint(sql)


def test_a_nul_is_refused():
    with pytest.raises(InputError, match="NUL"):
        fingerprint("select 1\0; drop table t")


def test_the_size_limit_counts_bytes():
    padding = MAX_SQL_BYTES - len("select ''")
    assert fingerprint(f"select '{'x' * padding}'") == fingerprint("select 1")
    with pytest.raises(StatementTooLarge, match="16 MB"):
        fingerprint(f"select '{'x' * (padding - 1)}é'")


def test_nesting_is_refused_just_past_its_limit():
    analyze("select " + "(" * MAX_NESTING + "1" + ")" * MAX_NESTING)
    for sql in ("select " + "(" * (MAX_NESTING + 1), "select " + "array[" * 1_000_000):
        with pytest.raises(StatementTooDeep, match="1000"):
            fingerprint(sql)


@given(st.lists(st.text(st.characters(exclude_characters="\0\\")), min_size=1))
def test_no_value_changes_a_fingerprint(values):
    items = ", ".join("'" + value.replace("'", "''") + "'" for value in values)
    assert fingerprint(f"select a in ({items}) from t") == fingerprint("select a in (1) from t")
