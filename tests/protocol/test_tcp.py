import socket

import pytest
import zmq

from apcd.protocol import Bus
from apcd.protocol.sockets import tcp
from tests.daemon_process import free_ports


@pytest.mark.parametrize(
    ("families", "expected"),
    [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False), ([socket.AF_INET], False)],
)
def test_ipv6_is_for_a_name_that_has_no_other_address(monkeypatch, families, expected):
    records = [(family, socket.SOCK_STREAM, 6, "", ()) for family in families]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: records)
    monkeypatch.setattr(tcp, "_only_ipv6", {})
    address = f"tcp://localhost:{free_ports(1)[0]}"
    with Bus().connect(zmq.Context.instance().socket(zmq.REQ), address) as connected:
        assert connected.ipv6 == expected


def test_literal_addresses_need_no_name_server():
    addresses = ["tcp://[::1]:5570", "tcp://127.0.0.1:5570", "ipc://a:b"]
    assert list(map(tcp.needs_ipv6, addresses)) == [True, False, False]
