"""``apcd figures``"""

from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.kernels import prepare_kernels
from apcd.commands.render import new_table
from apcd.errors import ApcdError, InputError, suggestion
from apcd.protocol.plans.words import counted
from apcd.terminal import console, printable
from apcd.tools.commands.progress import progress_bar
from apcd.tools.figures.catalogue import FIGURES

_NUMBERS = {name: number for number, name in enumerate(FIGURES, 1)}


class _Format(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(help=f"Numbers from 1 to 8, or names: {', '.join(FIGURES)}. Default: all."),
    ] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder for the pictures.")] = Path("figures"),
    kind: Annotated[_Format, typer.Option("--format", help="The type of file.")] = _Format.PNG,
    dpi: Annotated[int, typer.Option(min=30, max=600, help="The resolution of a PNG.")] = 150,
) -> None:
    """Redraw the paper's figures, and print the claims of their captions beside our values."""
    chosen = dict.fromkeys(map(_figure_name, names or FIGURES))
    if find_spec("matplotlib") is None:
        raise ApcdError("figures needs matplotlib: pip install 'apcd[plot]'")
    from apcd.tools.figures.draw import draw

    table = new_table("figure", "what", "the paper says", "paper model", "operational model")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be made a folder: {error.strerror}") from None
    prepare_kernels()
    with progress_bar("Drawing", len(chosen)) as advance:
        for name in chosen:
            sheet = FIGURES[name]()
            draw(sheet, out / f"{_NUMBERS[name]}-{name}.{kind}", dpi)
            for finding in sheet.findings:
                table.add_row(str(_NUMBERS[name]), *finding)
            advance(1)
    console().print(table)
    print(f"Wrote {counted(len(chosen), 'picture')} to {printable(str(out))}")


def _figure_name(word: str) -> str:
    for name, number in _NUMBERS.items():
        if word.casefold() in (name, str(number)):
            return name
    raise InputError(
        f"there is no figure {word!r}: give a number from 1 to {len(FIGURES)} or one of "
        f"{', '.join(FIGURES)}{suggestion(word, FIGURES)}"
    )
