import socket

from autoslo_warehouse.local.process import free_port
from autoslo_warehouse.probe import answers


def test_a_server_answers_and_logs_nothing(postgres):
    before = postgres.log_path.read_text()
    assert answers(postgres.endpoint.host, postgres.endpoint.port, timeout_s=60)
    assert "startup packet" not in postgres.log_path.read_text().removeprefix(before)


def test_a_closed_port_does_not_answer():
    assert not answers("127.0.0.1", free_port())


def test_a_hung_server_does_not_answer_though_it_accepts_connections():
    with socket.create_server(("127.0.0.1", 0)) as hung:
        assert not answers(*hung.getsockname(), timeout_s=0.05)
