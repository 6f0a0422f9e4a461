import grpc
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc

from autoslo_core.errors import InputError
from autoslo_runtime.channel import call_metadata, open_channel
from autoslo_runtime.server import check_exposure
from autoslo_runtime.settings import parse_settings
from autoslo_warehouse.local.process import free_port
from tests.support.echo import call, echo_server, status_of

OLD, NEW, ADMIN = "old-query-token-0123", "new-query-token-0123", "the-admin-token-0123"
AUTH = {"query_tokens": [OLD, NEW], "admin_tokens": [ADMIN]}


@pytest.mark.parametrize(
    ("header", "on_query_method", "on_unlisted_method"),
    [
        (None, "UNAUTHENTICATED", "UNAUTHENTICATED"),
        ("Bearer ", "UNAUTHENTICATED", "UNAUTHENTICATED"),
        (f"Bearer {ADMIN[:-1]}", "UNAUTHENTICATED", "UNAUTHENTICATED"),
        (f"Basic {ADMIN}", "UNAUTHENTICATED", "UNAUTHENTICATED"),
        (f"Bearer {OLD}", "OK", "PERMISSION_DENIED"),
        (f"bearer {NEW}", "OK", "PERMISSION_DENIED"),
        (f"Bearer {ADMIN}", "OK", "OK"),
    ],
)
async def test_a_token_opens_its_roles_methods(header, on_query_method, on_unlisted_method):
    metadata = [("authorization", header)] if header else []
    async with echo_server(auth=AUTH) as echo, grpc.aio.insecure_channel(echo.target) as channel:
        echo.release.set()
        # An accepted call first, since the server keeps each method's handler after it.
        await call(channel, "Wait", metadata=call_metadata(echo.settings))
        assert await status_of(call(channel, "Say", metadata=metadata)) == on_query_method
        assert await status_of(call(channel, "Wait", metadata=metadata)) == on_unlisted_method


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "example.invalid"])
def test_listening_beyond_loopback_takes_authentication_or_consent(host):
    def check(**auth):
        settings = parse_settings({"router": {"host": host}, "auth": auth})
        check_exposure(settings, settings.router)

    with pytest.raises(InputError, match="allow_unauthenticated"):
        check()
    check(allow_unauthenticated=True)
    check(**AUTH)


def write_certificate(folder, authority):
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(folder / "tls.crt")
    certificate.private_key_pem.write_to_path(folder / "tls.key")
    authority.cert_pem.write_to_path(folder / "ca.crt")


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def tls(tmp_path, authority):
    write_certificate(tmp_path, authority)
    return {
        "cert_file": tmp_path / "tls.crt",
        "key_file": tmp_path / "tls.key",
        "ca_file": tmp_path / "ca.crt",
    }


async def status_over_tls(target, trusted, client_authority=None):
    identity = []
    if client_authority:
        own = client_authority.issue_cert("client.test")
        identity = [own.private_key_pem.bytes(), own.cert_chain_pems[0].bytes()]
    credentials = grpc.ssl_channel_credentials(trusted.cert_pem.bytes(), *identity)
    async with grpc.aio.secure_channel(target, credentials) as channel:
        return await status_of(call(channel))


async def test_tls_refuses_plain_text_but_the_probe_port_takes_it(tls, authority):
    port = free_port()
    async with (
        echo_server({"health_port": port}, tls=tls) as echo,
        grpc.aio.insecure_channel(echo.target) as plain,
        grpc.aio.insecure_channel(f"127.0.0.1:{port}") as probes,
    ):
        assert await status_over_tls(echo.target, authority) == "OK"
        assert await status_of(call(plain)) == "UNAVAILABLE"
        check = health_pb2_grpc.HealthStub(probes).Check(health_pb2.HealthCheckRequest())
        assert await status_of(check) == "OK"
        assert await status_of(call(probes)) == "UNIMPLEMENTED"


async def test_mutual_tls_admits_only_its_authoritys_clients(tls, authority):
    async with (
        echo_server(tls=tls | {"require_client_cert": True}) as echo,
        open_channel(echo.settings, echo.target) as internal,
    ):
        assert await call(internal) == b"hello"
        assert await status_over_tls(echo.target, authority, authority) == "OK"
        assert await status_over_tls(echo.target, authority) == "UNAVAILABLE"
        assert await status_over_tls(echo.target, authority, trustme.CA()) == "UNAVAILABLE"


async def test_a_renewed_certificate_is_served_and_a_broken_one_is_not(tls, authority, tmp_path):
    async with echo_server(tls=tls) as echo:
        tls["key_file"].write_text("half written")
        assert await status_over_tls(echo.target, authority) == "OK"
        write_certificate(tmp_path, successor := trustme.CA())
        assert await status_over_tls(echo.target, successor) == "OK"


@pytest.mark.parametrize(
    ("key", "message"), [("key_file", "unencrypted key"), ("ca_file", "no PEM certificate")]
)
async def test_a_bad_tls_file_is_named(tls, key, message):
    tls[key].write_text("not PEM")
    with pytest.raises(InputError, match=message):
        async with echo_server(tls=tls):
            pass
    tls[key].unlink()
    with pytest.raises(InputError, match=f"{tls[key].name}: No such file"):
        async with echo_server(tls=tls):
            pass
