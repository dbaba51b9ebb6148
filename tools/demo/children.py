"""``apcd`` commands as child processes that cannot outlive their parent."""

import subprocess
import sys
import time
from collections.abc import Collection
from pathlib import Path

from apcd.errors import ApcdError

_STOP_TIMEOUT_S = 5.0


def start(arguments: list[str], log: Path) -> subprocess.Popen[bytes]:
    """Its own session keeps Ctrl-C from it, so that the parent can end its children in order."""
    with log.open("wb") as output:
        command = [sys.executable, "-m", "apcd.tools.demo.tethered", *arguments]
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
        )


def check_alive(process: subprocess.Popen[bytes], log: Path, what: str) -> None:
    if (status := process.poll()) is not None:
        last_lines = log.read_text(encoding="utf-8", errors="replace").splitlines()[-10:]
        raise ApcdError("\n".join([f"{what} ended with status {status}", *last_lines]))


def stop(processes: Collection[subprocess.Popen[bytes]]) -> None:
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
