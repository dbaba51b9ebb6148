"""The ``apcd`` command, ending when its standard input closes: it cannot outlive even a killed parent."""

import os
import signal
import threading

from apcd.cli import main


def _end_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    main()
