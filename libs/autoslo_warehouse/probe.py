"""Liveness without SQL: every statement on a serverless cluster bills a minimum window."""

import socket
import struct

# The protocol's SSLRequest, which a server answers with one byte before any login.
_SSL_REQUEST = struct.pack("!II", 8, 80877103)


def answers(host: str, port: int, timeout_s: float = 3.0) -> bool:
    """Whether a server of PostgreSQL's protocol replies there.

    Connecting is not enough: the kernel accepts connections for a server that hangs.
    """
    try:
        with socket.create_connection((host, port), timeout=timeout_s) as connection:
            connection.sendall(_SSL_REQUEST)
            return connection.recv(1) in (b"S", b"N")
    except OSError:
        return False
