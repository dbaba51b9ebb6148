"""The errors that a user is meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_LINE = 1200


class ApcdError(Exception):
    """A failure whose message names the cause. The command line prints it and exits with 2."""

    def __str__(self) -> str:
        return "\n".join(map(shortened, super().__str__().split("\n")))


class InputError(ApcdError, ValueError):
    """A config, request, plan or sample that cannot be used."""


def shortened(line: str) -> str:
    """Without its middle, if it quotes so much input that the cause would be hard to find."""
    if len(line) <= _LONGEST_LINE:
        return line
    return f"{line[:300]}[{len(line) - 800:,} more characters]{line[-500:]}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the known word nearest to ``word``, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(word[:_LONGEST_LINE].casefold(), by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
