"""The operator's calls, as the commands make them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from google.protobuf.message import Message

from autoslo.v1 import autoscaler_pb2, autoscaler_pb2_grpc
from autoslo_cli import remote
from autoslo_cli.output import print_json, stdout
from autoslo_cli.remote import Remote

_TIMEOUT_S = 30.0


def call(server: Remote, method: str, **fields: object) -> Any:
    """`call(server, "AddCluster", size=8)`. A refusal raises autoslo.Error."""
    request = getattr(autoscaler_pb2, f"{method}Request")(**fields)
    with server.channel() as channel:
        stub = autoscaler_pb2_grpc.AutoscalerServiceStub(channel)
        return getattr(stub, method)(request, timeout=_TIMEOUT_S, metadata=server.metadata)


def read_status(server: Remote, decisions: int) -> autoscaler_pb2.GetStatusResponse:
    reply: autoscaler_pb2.GetStatusResponse = call(server, "GetStatus", decisions=decisions)
    return reply


def fields_of(message: Message) -> dict[str, Any]:
    """A flat message for JSON. Protobuf's own form leaves out zeros, and quotes long integers."""
    return {
        field.name: None
        if field.has_presence and not message.HasField(field.name)
        else getattr(message, field.name)
        for field in message.DESCRIPTOR.fields
    }


def report(as_json: bool, sentence: str, **result: object) -> None:
    if as_json:
        print_json(result)
    else:
        stdout.print(sentence)


def _remote_options(
    address: remote.AddressOption = remote.DEFAULT_ADDRESS,
    token: remote.TokenOption = None,
    tls: remote.TlsOption = False,
    ca_file: remote.CaFileOption = None,
    cert_file: remote.CertFileOption = None,
    key_file: remote.KeyFileOption = None,
) -> Remote:
    return Remote(address, token, tls, ca_file, cert_file, key_file)


def with_server(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the options that locate AutoSLO, in place of its first parameter."""
    options = inspect.signature(_remote_options).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(_remote_options(**{name: given.pop(name) for name in options}), **given)

    # Typer reads the options from these two.
    parameters = [*own, *options.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
