"""How a command reaches a running AutoSLO: the shared options, and calls made with them.

def status(address: AddressOption = DEFAULT_ADDRESS, token: TokenOption = None,
           tls: TlsOption = False, ca_file: CaFileOption = None,
           cert_file: CertFileOption = None, key_file: KeyFileOption = None) -> None:
    remote = Remote(address, token, tls, ca_file, cert_file, key_file)
    with remote.channel() as channel:
        reply = SomeStub(channel).Status(request, timeout=10, metadata=remote.metadata)
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import grpc
import typer

import autoslo
from autoslo._channels import Metadata, open_channel, parse_addresses, token_metadata
from autoslo._routers import rpc_error

DEFAULT_ADDRESS = "localhost:50051"

AddressOption = Annotated[
    str, typer.Option("--address", envvar="AUTOSLO_ADDRESS", help="The router, as HOST:PORT.")
]
TokenOption = Annotated[
    str | None,
    typer.Option(
        "--token",
        envvar="AUTOSLO_TOKEN",
        help="Bearer token. Prefer the variable: other users can see a command line.",
    ),
]
TlsOption = Annotated[bool, typer.Option("--tls", help="Use TLS. The file options imply it.")]
CaFileOption = Annotated[
    Path | None, typer.Option("--ca-file", help="The authority of the server's certificate (PEM).")
]
CertFileOption = Annotated[
    Path | None, typer.Option("--cert-file", help="Client certificate, for mutual TLS (PEM).")
]
KeyFileOption = Annotated[
    Path | None, typer.Option("--key-file", help="The key of the client certificate (PEM).")
]


@dataclass(frozen=True)
class Remote:
    address: str
    token: str | None = field(repr=False)
    tls: bool
    ca_file: Path | None
    cert_file: Path | None
    key_file: Path | None

    @property
    def metadata(self) -> Metadata:
        return token_metadata(self.token)

    def connect(self) -> autoslo.Connection:
        return autoslo.connect(self.address, token=self.token, tls=self._tls())

    @contextmanager
    def channel(self) -> Iterator[grpc.Channel]:
        """A channel to the first address. A call that fails in the block raises autoslo.Error."""
        address = parse_addresses(self.address)[0]
        with open_channel(address, self._tls()) as channel:
            try:
                yield channel
            except grpc.RpcError as error:
                raise rpc_error(error, address) from None

    def _tls(self) -> autoslo.TLS | None:
        if not (self.tls or self.ca_file or self.cert_file or self.key_file):
            return None
        return autoslo.TLS(ca_file=self.ca_file, cert_file=self.cert_file, key_file=self.key_file)
