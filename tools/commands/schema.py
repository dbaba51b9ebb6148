"""``apcd schema``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.errors import ApcdError, InputError, suggestion
from apcd.tools.interop.schemas import NAMES, schema_text


def command(
    name: Annotated[str | None, typer.Argument(help="A message. Without one, the names are listed.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Write NAME.json here, by default for all."),
    ] = None,
) -> None:
    """Print the JSON Schema of a wire message."""
    if name is not None and name not in NAMES:
        hint = suggestion(name, NAMES) or "."
        raise InputError(f"there is no message {name!r}{hint} The messages are {', '.join(NAMES)}")
    if output is not None:
        try:
            output.mkdir(parents=True, exist_ok=True)
            for each in NAMES if name is None else [name]:
                (output / f"{each}.json").write_bytes(schema_text(each))
        except OSError as error:
            raise ApcdError(f"{output} cannot be written: {error.strerror}") from None
    elif name is None:
        print(*NAMES, sep="\n")
    else:
        sys.stdout.buffer.write(schema_text(name))
