"""Where a command that makes a config writes it."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.errors import ApcdError

Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write to this new file, not to standard output.")
]


def write_config(text: str, output: Path | None) -> None:
    if output is None:
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the locale.
        sys.stdout.flush()
    else:
        try:
            with output.open("x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            raise ApcdError(f"{output} exists and may hold your edits: remove it or name another") from None
        except OSError as error:
            raise ApcdError(f"{output} cannot be written: {error.strerror}") from None
