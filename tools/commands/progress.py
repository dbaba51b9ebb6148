"""A progress bar for long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich.progress import Progress

from apcd.terminal import console


@contextmanager
def progress_bar(
    what: str, total: float | None, *, hidden: bool = False
) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes each further amount done. Drawn on stderr, if that is a terminal."""
    screen = console(stderr=True)
    with Progress(
        console=screen, transient=True, redirect_stdout=False, disable=hidden or not screen.is_terminal
    ) as bar:
        yield partial(bar.advance, bar.add_task(what, total=total))
