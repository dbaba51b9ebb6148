"""How the two ends agree on which pairs are good enough to hand over."""

import itertools

from apcd.protocol.plans.tree import Branch
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.steps import Steps
from apcd.protocol.runtime.tasks import Scope


class Floor:
    """Each end says which pairs it finds too poor, and both drop all that either named.

    The run's scope owns the pairs that wait for the rest, so both ends lose them with the run.
    """

    def __init__(self, steps: Steps, root: Branch, scope: Scope) -> None:
        self._steps, self._root, self._scope = steps, root, scope
        self._held: list[tuple[str, Half]] = []
        self._numbers = itertools.count()

    async def passed(self, name: str, half: Half, application: Application) -> list[tuple[str, Half]]:
        """The pairs to hand over, now that this one is made."""
        steps, root, label = self._steps, self._root, f"floor#{next(self._numbers)}"
        partner = root.right if steps.node == root.left else root.left
        steps.qubits.give(half, self._scope)
        held = [*self._held, (name, half)]
        poor = "".join("01"[each.lost or self._expected(each) < application.floor] for _, each in held)
        steps.mail.post(partner, label, 0, f"{name} {poor}")
        news = await steps.mail.next_from(partner, self._scope, label)
        its_name, _, its_poor = (news.pair or "").partition(" ")
        if (its_name, len(its_poor)) != (name, len(poor)):  # Late news has put a stream's pairs out of order.
            its_poor = "1" * len(poor)
        self._held = []
        for pair, own, its in zip(held, poor, its_poor, strict=True):
            if own == its == "0":
                self._held.append(pair)
            else:
                steps.qubits.free(pair[1])
        if application.together and len(self._held) < application.hold:
            return []
        held, self._held = self._held, []
        return held

    def _expected(self, half: Half) -> float:
        """By the time that the other end has heard."""
        if not ((history := half.history) and history.far_end):
            return 0.0
        way_s = self._root.places[self._root.right] + history.end.delay_s + history.far_end.delay_s
        return history.fidelity(self._scope.scheduler.now + way_s) or 0.0
