"""The errors that a user is meant to read, in the planner, the daemon and the clients."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar

_LONGEST_LINE = 1200  # Room for an error that lists all of a table's keys.

Value = TypeVar("Value")


class ExplainedError(Exception):
    """The command line prints its message, shortened however much input it quotes, and exits with 2."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(shortened(one) if isinstance(one, str) else one for one in args))


class ApcdError(ExplainedError):
    """A failure whose message names the cause."""


class InputError(ApcdError, ValueError):
    """A config, request, plan or sample that cannot be used."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the known word nearest to ``word``, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(word[:_LONGEST_LINE].casefold(), by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def of_request(name: str, by_request: Mapping[str, Value]) -> Value:
    """What is kept under a request's name, which a user gave."""
    if name not in by_request:
        raise InputError(f"there is no request {name!r}{suggestion(name, by_request)}")
    return by_request[name]


def shortened(text: str) -> str:
    """Without the middle of any line that is so long that the cause would be hard to find."""
    return "\n".join(
        line
        if len(line) <= _LONGEST_LINE
        else f"{line[:300]}[{len(line) - 800:,} more characters]{line[-500:]}"
        for line in text.split("\n")
    )
