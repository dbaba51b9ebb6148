"""The account of what reading a log skipped or assumed."""

import reprlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TextIO

from apcd.core.validation.errors import InputError
from apcd.refusal import shortened

_MAX_KINDS = 200
_MAX_RANGES = 8
_REMEMBERED_RESTARTS = 1000
_REMINDERS = {10**power for power in range(12)}

_short = reprlib.Repr()
_short.maxstring = 60
quoted = _short.repr


class Unreadable(Exception):
    """One row or cell is of no use. The message says why, without the value, so that like cases add up."""


@dataclass
class _Tally:
    example: str | None
    count: int = 0
    ranges: list[list[int]] = field(default_factory=list)
    overflowed: bool = False
    file_start: int = 0
    """Which version of a followed file the ranges are of."""
    in_older_files: int = 0

    def add(self, line: int, file_start: int, example: str | None) -> None:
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
        example = "" if self.example is None else f", {'such as' if plural else 'namely'} {self.example}"
        return f"{source}: skipped {self.count:,} {what}{plural} ({noun} {lines}){example}: {why}"


class Notes:
    """Adds up like cases. ``listing`` gets a line for each, and ``echo`` hears of them as they arise."""

    def __init__(
        self,
        *,
        strict: bool = False,
        listing: TextIO | None = None,
        echo: Callable[[str], None] | None = None,
    ) -> None:
        self.source = ""
        self._strict = strict
        self._listing = listing
        self._echo = echo
        self._remarks: dict[str, None] = {}
        self._tallies: dict[tuple[str, str, str], _Tally] = {}
        self._file_starts = deque([0], maxlen=_REMEMBERED_RESTARTS)

    def restart_lines(self, lines_so_far: int) -> None:
        """A followed file was replaced. Its readers count on, and the notes give lines of the new file."""
        self._file_starts.append(lines_so_far)

    def remark(self, text: str) -> None:
        """Say once how something was understood."""
        remark = shortened(f"{self.source}: {text}")
        if remark not in self._remarks:
            self._remarks[remark] = None
            if self._echo:
                self._echo(remark)

    def lose(self, what: str, why: str) -> None:
        """Leave out something that is not one line, such as a column."""
        if self._strict:
            raise InputError(f"{what}: {why}")
        self.remark(f"skipped {what}: {why}")

    def skip(self, line: int, what: str, why: str, text: str | None = None) -> None:
        """Leave out a row or cell that may have held data."""
        example = None if text is None else quoted(text)
        if self._strict:
            raise InputError(
                f"line {line - self._file_start(line)}{f', {example}' if example else ''}: {why}"
            )
        self._count(line, what, why, example)

    def pass_over(self, line: int, why: str) -> None:
        """Leave out a row that holds no data."""
        self._count(line, "row", why, None)

    def summary(self) -> tuple[str, ...]:
        return (*self._remarks, *(tally.describe(*kind) for kind, tally in self._tallies.items()))

    def _file_start(self, line: int) -> int:
        """A row may be reported late, when its file is already gone."""
        return next((start for start in reversed(self._file_starts) if start < line), 0)

    def _count(self, line: int, what: str, why: str, example: str | None) -> None:
        file_start = self._file_start(line)
        line, why = line - file_start, shortened(why)
        if self._listing:
            print(
                f"{self.source}:{line}: {what}{f' {example}' if example else ''}: {why}", file=self._listing
            )
        kind = (self.source, what, why)
        if kind not in self._tallies and len(self._tallies) >= _MAX_KINDS:
            kind = (self.source, what, "other reasons")
        tally = self._tallies.get(kind) or self._tallies.setdefault(kind, _Tally(example))
        tally.add(line, file_start, example)
        if self._echo and tally.count in _REMINDERS:
            self._echo(tally.describe(*kind))
