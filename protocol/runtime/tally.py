"""What a node has seen of one path or probe since it last reported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from msgspec import UNSET, structs

from apcd.protocol.plans.tree import Branch
from apcd.protocol.runtime.device import Axis, Herald
from apcd.protocol.wire.measuring import Parity, Probe, Probed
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

    def __init__(self, path: str, version: int, roots: Sequence[Branch], probe: Probe | None) -> None:
        self._path, self._version, self._probe = path, version, probe
        self._arms = [root.tree for root in roots]
        self._rounds: dict[tuple[int, int], tuple[int, int]] = {}
        self.delivered = Counts()
        self.seconds = 0.0
        self._links: dict[tuple[str, float | None], Counts] = {}
        self._unmatched: dict[str, tuple[int, Counts | None, Axis]] = {}

    def link(self, name: str, alpha: float | None) -> Counts:
        return self._links.setdefault((name, alpha), Counts())

    def round(self, branch: Branch, has_passed: bool) -> None:
        """Call it once both outcomes are known. Later, a cut-off could take more passes than failures."""
        key = (self._arms.index(branch.tree), branch.index)
        passed, tried = self._rounds.get(key, (0, 0))
        self._rounds[key] = (passed + has_passed, tried + 1)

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

    def reports(self, *, is_measuring: bool) -> Iterator[Telemetry | Delivered]:
        """All that is new. The counts start again. Older daemons refuse rounds, and reports of GHZ states."""
        links = {}
        for (link, alpha), counts in self._links.items():
            if counts.attempts:
                links[link, alpha] = Telemetry(
                    v=1,
                    link=link,
                    attempts=counts.attempts,
                    heralds=counts.pairs,
                    counts=counts.tests or UNSET,
                    alpha=UNSET if alpha is None else alpha,
                )
                counts.attempts, counts.pairs, counts.tests = 0, 0, {}
        rounds = tuple(Parity(step, *counted, arm) for (arm, step), counted in self._rounds.items())
        seconds, pairs, tests = self._take_delivered()
        self._rounds.clear()
        if probe := self._probe:
            steps = probe.program.chains[0].steps
            found = Probed(
                steps=steps, hold_s=probe.hold_s, seconds=seconds, pairs=pairs, counts=tests, rounds=rounds
            )
            if seconds or links:
                report = next(iter(links.values()), Telemetry(v=1, link=probe.link))
                yield structs.replace(report, probe=found)
            return
        yield from links.values()
        if (seconds or rounds) if is_measuring else (seconds and len(self._arms) == 1):
            yield Delivered(
                v=1,
                path=self._path,
                steps_version=self._version,
                seconds=seconds,
                pairs=pairs,
                counts=tests or None,
                rounds=rounds if is_measuring else (),
            )

    def _take_delivered(self) -> tuple[float, int, dict[Any, tuple[int, int]]]:
        """Only the leader counts time, and pairs are reported only with theirs."""
        if self.seconds <= 1e-9:
            return 0.0, 0, {}
        taken = self.seconds, self.delivered.pairs, self.delivered.tests
        self.seconds, self.delivered.pairs, self.delivered.tests = 0.0, 0, {}
        return taken
