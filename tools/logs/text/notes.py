"""The account of what reading a log skipped or assumed."""

import re
import reprlib
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TextIO

from apcd.errors import InputError, shortened

_MAX_KINDS = 200
_MAX_RANGES = 8
_MAX_ALIKE = 10
_PARTICULARS = re.compile(r"""'.*?'|".*?"|\(.*\)|\d+""")
_REMEMBERED_RESTARTS = 1000
_REMINDERS = {10**power for power in range(12)}

_short = reprlib.Repr()
_short.maxstring = 60
quoted = _short.repr


class Unreadable(Exception):
    """One row or cell is of no use. The message says why, without the value, so that like cases add up."""


@dataclass
class _Tally:
    example: str
    count: int = 0
    ranges: list[list[int]] = field(default_factory=list)
    overflowed: bool = False
    file_start: int = 0
    """Which version of a followed file the ranges are of."""
    in_older_files: int = 0

    def add(self, line: int, file_start: int, example: str) -> None:
        if file_start != self.file_start:
            self.file_start, self.in_older_files, self.example = file_start, self.count, example
            self.ranges, self.overflowed = [], False
        self.count += 1
        if self.ranges and line <= self.ranges[-1][1] + 1:
            self.ranges[-1][1] = line
        elif len(self.ranges) < _MAX_RANGES:
            self.ranges.append([line, line])
        else:
            self.overflowed = True

    def describe(self, source: str, what: str, why: str) -> str:
        plural = "s" * (self.count > 1)
        lines = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in self.ranges)
        lines += " and more; --skipped FILE lists all" * self.overflowed
        lines += f"; {self.in_older_files:,} before the file was replaced" * bool(self.in_older_files)
        noun = "lines" if self.count - self.in_older_files > 1 else "line"
        example = self.example and f", {'such as' if plural else 'namely'} {self.example}"
        return f"{source}: skipped {self.count:,} {what}{plural} ({noun} {lines}){example}: {why}"


@dataclass(kw_only=True)
class Notes:
    """Adds up like cases. ``listing`` gets a line for each, and ``echo`` hears of them as they arise."""

    strict: bool = False
    listing: TextIO | None = None
    echo: Callable[[str], None] | None = None
    source: str = ""

    def __post_init__(self) -> None:
        self._remarks: dict[str, bool] = {}
        """Whether each is shown."""
        self._alike = Counter[str]()
        self._tallies: dict[tuple[str, str, str], _Tally] = {}
        self._file_starts = deque([0], maxlen=_REMEMBERED_RESTARTS)

    def restart_lines(self, lines_so_far: int) -> None:
        """A followed file was replaced. Its readers count on, and the notes give lines of the new file."""
        self._file_starts.append(lines_so_far)

    def remark(self, text: str) -> None:
        """Say once how something was understood. Of many that differ only in a name, the first will do."""
        if (remark := shortened(f"{self.source}: {text}")) in self._remarks:
            return
        self._alike[kind := _PARTICULARS.sub("", text)] += 1
        self._remarks[remark] = is_shown = self._alike[kind] <= _MAX_ALIKE
        if self.listing:
            print(remark, file=self.listing)
        if self.echo and is_shown:
            self.echo(remark)

    def lose(self, what: str, why: str) -> None:
        """Leave out something that is not one line, such as a column."""
        if self.strict:
            raise InputError(f"{what}: {why}")
        self.remark(f"skipped {what}: {why}")

    def skip(self, line: int, what: str, why: str, text: str = "", *, has_data: bool = True) -> None:
        """Leave out a row or cell."""
        # A row may be reported late, when its file is already gone.
        file_start = next((start for start in reversed(self._file_starts) if start < line), 0)
        line, why, example = line - file_start, shortened(why), quoted(text) if text.strip() else ""
        if self.strict and has_data:
            raise InputError(f"line {line}{example and ', '}{example}: {why}")
        if self.listing:
            print(f"{self.source}:{line}: {what}{example and ' '}{example}: {why}", file=self.listing)
        kind = (self.source, what, why)
        if kind not in self._tallies and len(self._tallies) >= _MAX_KINDS:
            kind = (self.source, what, "other reasons")
        tally = self._tallies.get(kind) or self._tallies.setdefault(kind, _Tally(example))
        tally.add(line, file_start, example)
        if self.echo and tally.count in _REMINDERS:
            self.echo(tally.describe(*kind))

    def pass_over(self, line: int, why: str) -> None:
        self.skip(line, "row", why, has_data=False)

    def summary(self) -> tuple[str, ...]:
        notes = [remark for remark, is_shown in self._remarks.items() if is_shown]
        if others := len(self._remarks) - len(notes):
            notes.append(f"and {others:,} more notes like these; --skipped FILE lists all")
        return (*notes, *(tally.describe(*kind) for kind, tally in self._tallies.items()))
