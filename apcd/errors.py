"""The errors that a user is meant to read, in the planner, the daemon and the clients."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar

_LONGEST_LINE = 1200  # Room for an error that lists all of a table's keys.
_MOST_JUDGED = 5  # The nearest spelling may be of another meaning, and the next the right one.
_PART, _DIGIT = re.compile(r"[^\W_]+"), re.compile(r"\d")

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
    """A clause that offers the known word that ``word`` may be a slip for, or nothing."""
    word, by_folded = word[:_LONGEST_LINE].casefold(), {one.casefold(): one for one in known}
    nearest = get_close_matches(word, by_folded, n=_MOST_JUDGED, cutoff=0.5)
    return next((f"; did you mean {by_folded[one]!r}?" for one in nearest if _is_slip(word, one)), "")


def _is_slip(word: str, key: str) -> bool:
    """Keys that look alike, as t1_s, t2_s and t_1q_s do, mean other things. So every part must match."""
    if not key.isidentifier() or "".join(_PART.findall(word)) == key.replace("_", ""):
        return True
    own, given = (_PART.findall(one.replace("0", "o")) for one in (key, word))
    alike = ([one for one in own if _DIGIT.findall(one) == _DIGIT.findall(part)] for part in given)
    return all(get_close_matches(part, those) for part, those in zip(given, alike, strict=True))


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
