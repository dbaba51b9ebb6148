import os
import stat

import pytest

from apcd.daemon.bus.sockets import Sockets
from apcd.settings import DaemonSettings


@pytest.mark.parametrize(("umask", "mode"), [(0o027, 0o770), (0o077, 0o700)])
def test_a_group_that_may_read_an_ipc_socket_may_connect_to_it(tmp_path, monkeypatch, umask, mode):
    names = ("telemetry", "plans", "control")
    monkeypatch.chdir(tmp_path)
    before = os.umask(umask)
    try:
        sockets = Sockets(DaemonSettings(**{name: f"ipc://{name}" for name in names}))
    finally:
        os.umask(before)
    modes = {stat.S_IMODE((tmp_path / name).stat().st_mode) for name in names}
    sockets.close()
    assert modes == {mode}
