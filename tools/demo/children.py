"""``apcd`` commands as child processes that cannot outlive their parent."""

import subprocess
import sys
import time
from collections.abc import Collection
from pathlib import Path

from apcd.errors import ApcdError

_STOP_TIMEOUT_S = 5.0  # Time for a daemon to save its state.


class Child(subprocess.Popen[bytes]):
    """Its own session keeps Ctrl-C from it, so that the parent can end its children in order."""

    def __init__(self, name: str, arguments: list[str], log: Path) -> None:
        self.name, self.log = name, log
        command = [sys.executable, "-m", "apcd.tools.demo.tethered", *arguments]
        with log.open("wb") as file:
            super().__init__(command, stdin=subprocess.PIPE, stdout=file, stderr=file, start_new_session=True)

    def check_alive(self) -> None:
        if (status := self.poll()) is not None:
            last_lines = self.log.read_text(encoding="utf-8", errors="replace").splitlines()[-10:]
            raise ApcdError("\n".join([f"{self.name} ended with status {status}", *last_lines]))


def stop(processes: Collection[Child]) -> None:
    """It blocks, so that no cancellation can leave the job half done."""
    deadline = time.monotonic() + _STOP_TIMEOUT_S
    for process in processes:
        if process.stdin:
            process.stdin.close()
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
