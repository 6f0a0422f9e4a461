"""What the SDK does before, or without, a router."""

import math
import pickle
from datetime import timedelta

import pytest

import autoslo
from autoslo_warehouse.local.process import free_port


@pytest.fixture
def nowhere():
    with autoslo.connect(f"127.0.0.1:{free_port()}") as connection:
        yield connection


def test_the_module_is_db_api_2(nowhere):
    assert (autoslo.apilevel, autoslo.threadsafety, autoslo.paramstyle) == ("2.0", 2, "pyformat")
    for name in ("Data", "Operational", "Integrity", "Internal", "Programming", "NotSupported"):
        assert issubclass(getattr(nowhere, f"{name}Error"), autoslo.DatabaseError)
    assert issubclass(autoslo.DatabaseError, autoslo.Error)
    assert (autoslo.NUMBER == 1700, autoslo.STRING == 1700) == (True, False)
    assert autoslo.TimestampFromTicks(86400).timestamp() == 86400


def test_an_error_keeps_its_sqlstate_between_processes():
    copy = pickle.loads(pickle.dumps(autoslo.DataError("division by zero", "22012")))
    assert (str(copy), copy.sqlstate) == ("division by zero", "22012")


@pytest.mark.parametrize("slo", [0, -1, math.nan, math.inf, "2s", True, timedelta(0), 10**400])
def test_a_bad_slo_or_timeout_is_refused_before_any_call(nowhere, slo):
    with pytest.raises(autoslo.ProgrammingError, match="slo must be a positive"):
        autoslo.connect(slo=slo)
    with pytest.raises(autoslo.ProgrammingError, match="slo must be a positive"):
        nowhere.execute("select 1", slo=slo)
    with pytest.raises(autoslo.ProgrammingError, match="timeout must be a positive"):
        nowhere.execute("select 1", timeout=slo)


def endless_list():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("sql", "parameters", "message"),
    [
        (b"select 1", None, "must be a str"),
        ("select %s", "text", "sequence or a mapping"),
        ("select %s", 5, "sequence or a mapping"),
        ("select %s", [object()], "type object"),
        ("select %s", [endless_list()], "nested"),
        ("select '\ud800'", None, "cannot be sent"),
    ],
)
def test_what_cannot_be_sent_is_refused(nowhere, sql, parameters, message):
    with pytest.raises(autoslo.ProgrammingError, match=message):
        nowhere.execute(sql, parameters)


@pytest.mark.parametrize("address", ["", [], "host", "host:0", "a:1,", "postgres://u:secret@h/db"])
def test_a_bad_address_is_refused_without_showing_a_password(address):
    with pytest.raises(autoslo.ProgrammingError, match="address") as raised:
        autoslo.connect(address)
    assert "secret" not in str(raised.value)


def test_bad_credentials_are_refused_without_being_shown(tmp_path):
    (tmp_path / "ca").write_text("not a certificate")
    for options, message in [
        ({"token": "secret\nvalue"}, "printable"),
        ({"tls": autoslo.TLS(ca_file=tmp_path / "missing")}, "No such file"),
        ({"tls": autoslo.TLS(ca_file=tmp_path / "ca")}, "PEM"),
        ({"tls": autoslo.TLS(cert_file=tmp_path / "ca")}, "both"),
        ({"tls": "yes"}, "autoslo.TLS"),
    ]:
        with pytest.raises(autoslo.ProgrammingError, match=message) as raised:
            autoslo.connect(**options)
        assert "secret" not in str(raised.value)


async def test_an_unreachable_router_is_named_and_a_write_is_not_in_doubt():
    address = f"127.0.0.1:{free_port()}"
    async with autoslo.aio.connect(address) as conn:
        with pytest.raises(autoslo.OperationalError, match=f"Cannot reach.*{address}") as raised:
            await conn.execute("insert into t values (1)", timeout=0.2)
    assert not isinstance(raised.value, autoslo.OutcomeUnknownError)


def test_a_closed_connection_refuses_use(nowhere):
    cursor = nowhere.cursor()
    with pytest.raises(autoslo.ProgrammingError, match="no results"):
        cursor.fetchone()
    nowhere.close()
    for use in (nowhere.cursor, nowhere.commit, cursor.fetchall, lambda: cursor.execute("select")):
        with pytest.raises(autoslo.InterfaceError, match="closed"):
            use()
