"""Where a daemon listens if its config gives no address: in a folder that other users cannot enter."""

import errno
import os
import socket
from pathlib import Path

PORTS = {"telemetry": 5570, "plans": 5571, "control": 5572}
"""A daemon's sockets, and the port of each that is usual where a config asks for TCP."""


def service_folder() -> Path:
    """systemd makes it, for the user and the group ``apcd``."""
    return Path(os.environ.get("APCD_SERVICE_DIR") or "/run/apcd")


def own_folders() -> list[Path]:
    """For a daemon run by hand, which takes the first. Under cron there may be no runtime folder."""
    runtime = Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}")
    home = Path.home() / ".apcd" / socket.gethostname().partition(".")[0]  # Hosts may share a home.
    # After su, the variable still names the folder of the user before.
    is_own = os.access(runtime, os.W_OK) and runtime.stat().st_uid == os.getuid()
    return [runtime / "apcd", home] if is_own else [home]


def knock(file: str | Path) -> int:
    """0 if something listens on this Unix socket, or else the error's number."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            error = probe.connect_ex(str(file))
        except OSError:
            return errno.ENAMETOOLONG
    return 0 if error == errno.EAGAIN else error  # The listener has a queue.


class Search:
    """Looks for the user's own daemon, then the service. It stays with the one that it has found."""

    def __init__(self) -> None:
        self._daemons = [own_folders(), [service_folder()]]

    def address(self, name: str) -> str:
        """Of that socket. While no daemon listens, it is where one was last, or would be."""
        for folders in self._daemons:
            for folder in folders:
                if not knock(folder / name):
                    self._daemons = [folders]
                    return f"ipc://{folder / name}"
        files = self.files(name)
        used = [one for one in files if os.access(one.parent, os.X_OK)]
        return f"ipc://{max(used, key=lambda one: one.parent.stat().st_mtime, default=files[0])}"

    def files(self, name: str) -> list[Path]:
        return [folder / name for folders in self._daemons for folder in folders]
