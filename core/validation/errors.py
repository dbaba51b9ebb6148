"""The errors that a user is meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches

from apcd.refusal import Refusal

_LONGEST_WORD = 1200


class ApcdError(Refusal):
    """A failure whose message names the cause. The command line prints it and exits with 2."""


class InputError(ApcdError, ValueError):
    """A config, request, plan or sample that cannot be used."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the known word nearest to ``word``, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(word[:_LONGEST_WORD].casefold(), by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
