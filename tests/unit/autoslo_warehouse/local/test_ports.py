import socket

from autoslo_warehouse.local.process import HOST, free_port


def test_ports_do_not_repeat_and_lie_below_those_of_outgoing_connections():
    ports = [free_port() for _ in range(200)]
    assert len(set(ports)) == 200
    assert max(ports) < 32768


def test_a_preferred_port_is_used_only_if_it_is_free():
    port = free_port()
    assert free_port(port) == port
    with socket.create_server((HOST, port)):
        assert free_port(port) != port
