"""``apcd run``, ending when its standard input closes: it cannot outlive even a killed parent."""

import os
import signal
import sys
import threading
from pathlib import Path

from apcd.commands import run
from apcd.core.validation.errors import ApcdError


def _end_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        run.command(Path(sys.argv[1]))
    except ApcdError as error:
        sys.exit(str(error))
