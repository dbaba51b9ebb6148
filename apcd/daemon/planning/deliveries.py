"""What paths have delivered since the record last looked."""

from collections import Counter, defaultdict

from apcd.core.belief.counts import contrast, counted_errors
from apcd.core.engine.machine import Engine
from apcd.daemon.bus.access import Role
from apcd.daemon.planning.reports import Reports
from apcd.daemon.state.learnt import Learnt
from apcd.protocol.wire.messages import Delivered

_BASES = 3
_BATCH = 100  # With fewer tests, the worst of a day's fidelities would be only noise.


class Deliveries(Reports):
    """The status sums up all tests of a plan's steps, which would hide when they were made."""

    def __init__(self, engine: Engine, learnt: Learnt) -> None:
        super().__init__(engine, learnt)
        self._pairs: Counter[str] = Counter()
        self._tests: dict[str, dict[str, tuple[int, float]]] = defaultdict(dict)

    def take(self, message: Delivered, role: Role) -> dict[str, object] | None:
        taken, path, learner = super().take(message, role), message.path, self._engine.telemetry.learner
        self._pairs[path] += message.pairs if taken else 0
        if taken and message.counts and (plan := self._recent[path][message.steps_version].plan):
            ends = learner.delivery(path, plan.arms[0]).ends(learner.belief.said)
            errors = counted_errors(message.counts, contrast(*ends))
            for basis, (_, more) in message.counts.items():
                if more:
                    tested, wrong = self._tests[path].get(basis, (0, 0.0))
                    self._tests[path][basis] = (tested + more, wrong + more * errors[basis].value)
        return taken

    def collect(self, path: str) -> tuple[int, int, float | None]:
        """Its pairs, and once they make a batch its tests and their fidelity."""
        pairs, bases = self._pairs.pop(path, 0), self._tests.get(path, {}).values()
        tests = sum(tested for tested, _ in bases)
        if len(bases) < _BASES or tests < _BATCH:
            return pairs, 0, None
        del self._tests[path]
        return pairs, tests, 1.0 - sum(wrong / tested for tested, wrong in bases) / 2.0
