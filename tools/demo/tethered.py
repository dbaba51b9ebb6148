"""An ``apcd`` command that ends when its standard input closes: it cannot outlive even a killed parent."""

import os
import signal
import sys
import threading
from importlib import import_module

import typer

from apcd.errors import ApcdError


def _end_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        typer.run(import_module(f"apcd.commands.{sys.argv.pop(1)}").command)
    except ApcdError as error:
        sys.exit(str(error))
