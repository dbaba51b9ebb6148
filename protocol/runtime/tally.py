"""What a node has seen of one path since it last reported."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec import UNSET

from apcd.protocol.runtime.device import Axis, Herald
from apcd.protocol.wire.messages import Delivered, Telemetry

_MOST_UNMATCHED = 1024  # An outcome whose partner was lost would otherwise stay for ever.


@dataclass
class Counts:
    """Of a link's raw pairs, or of a path's delivered ones."""

    attempts: int = 0
    pairs: int = 0
    tests: dict[Any, tuple[int, int]] = field(default_factory=dict)

    def herald(self, herald: Herald) -> None:
        self.pairs += herald.made_pair
        self.attempts += max(int(herald.attempts), herald.made_pair)

    def test(self, basis: Axis, same: bool) -> None:
        before = self.tests.get(basis * 2, (0, 0))
        self.tests[basis * 2] = (before[0] + same, before[1] + 1)


class Tally:
    """A pair's left end keeps its counts."""

    def __init__(self, path: str, version: int) -> None:
        self._path, self._version = path, version
        self.delivered = Counts()
        self.seconds = 0.0
        self._links: dict[tuple[str, float | None], Counts] = {}
        self._unmatched: dict[str, tuple[int, Counts | None, Axis]] = {}

    def link(self, name: str, alpha: float | None) -> Counts:
        return self._links.setdefault((name, alpha), Counts())

    def tested(self, name: str, outcome: int, counts: Counts | None = None, basis: Axis = "z") -> None:
        """One end's outcome. This node's own comes with ``counts`` and ``basis``, and may be the later."""
        if name not in self._unmatched:
            self._unmatched[name] = (outcome, counts, basis)
            if len(self._unmatched) > _MOST_UNMATCHED:
                del self._unmatched[next(iter(self._unmatched))]
            return
        other, its_counts, its_basis = self._unmatched.pop(name)
        if counts:
            counts.test(basis, outcome == other)
        elif its_counts:
            its_counts.test(its_basis, outcome == other)

    def reports(self) -> Iterator[Telemetry | Delivered]:
        """All that is new. The counts start again."""
        for (link, alpha), counts in self._links.items():
            if counts.pairs:  # Attempts without a herald wait for the next report.
                yield Telemetry(
                    v=1,
                    link=link,
                    attempts=counts.attempts,
                    heralds=counts.pairs,
                    counts=counts.tests or UNSET,
                    alpha=UNSET if alpha is None else alpha,
                )
                counts.attempts, counts.pairs, counts.tests = 0, 0, {}
        if self.seconds > 1e-9:
            counts = self.delivered
            yield Delivered(
                v=1,
                path=self._path,
                steps_version=self._version,
                seconds=self.seconds,
                pairs=counts.pairs,
                counts=counts.tests or None,
            )
            self.seconds, counts.pairs, counts.tests = 0.0, 0, {}
