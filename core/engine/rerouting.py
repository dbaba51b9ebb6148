"""Which requests look for another route, because a load has changed or a link has become better."""

import math
from collections.abc import Iterable, Mapping

from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Trigger
from apcd.core.engine.replanner import Replanner
from apcd.core.engine.task import Task
from apcd.core.network.link import Link
from apcd.core.planners.path import MANY_REQUESTS
from apcd.core.routing.router import bottleneck_cost
from apcd.core.routing.traffic import Traffic

_IMPROVEMENT = 1.2  # Of one link. Less seldom makes a route worth a move, and noise would start searches.


class Rerouting:
    """They are asked one at a time when nothing else waits, so that each sees the moves before it."""

    def __init__(
        self, replanner: Replanner, tasks: Mapping[str, Task], checks: Checks, traffic: Traffic
    ) -> None:
        self._replanner, self._tasks, self._checks, self._traffic = replanner, tasks, checks, traffic
        self._waiting: dict[str, Trigger] = {}
        self._worst: dict[str, float] = {}
        """Each link's highest cost since it last counted as better."""

    def has_work(self) -> bool:
        while self._traffic.changed:
            mover, resources = self._traffic.changed.popitem()
            trigger = Trigger("load", f"{mover} has changed the load on the links")
            for name in self._near(resources, filter(self._traffic.is_idle, resources)):
                if name != mover and self._replanner.checker(self._tasks[name]).sees_load:
                    self._waiting.setdefault(name, trigger)
        return bool(self._waiting)

    def note(self, links: Iterable[Link]) -> None:
        """These have new values."""
        for link in links:
            worst = self._worst.get(link.name) or self._cost(
                self._replanner.setup.router.network.links[link.name]
            )
            cost = self._cost(link)
            self._worst[link.name] = max(worst, cost)
            if cost * _IMPROVEMENT < worst:
                self._worst[link.name], trigger = cost, Trigger("route", f"{link.name} has become better")
                self._waiting |= dict.fromkeys(self._near((), [link.name]), trigger)

    def ask_next(self) -> None:
        if self.has_work():
            trigger = self._waiting.pop(name := next(iter(self._waiting)))
            if (task := self._tasks.get(name)) and not task.is_blocked:
                task.due, self._checks.due[name] = task.due or trigger, None

    def _near(self, changed: Iterable[str], inviting: Iterable[str]) -> list[str]:
        """All with routes to choose. Among many, the watchers of changed links or beside inviting ones."""
        names: Iterable[str] = self._tasks
        if len(self._tasks) > MANY_REQUESTS:
            network = self._replanner.setup.router.network
            nodes = [node for one in inviting if one in network.links for node in network.links[one].nodes]
            links = {*changed, *(link.name for node in nodes for link in network.neighbours[node].values())}
            names = sorted({name for link in links for name in self._checks.watchers(link)})
        return [name for name in names if self._replanner.checker(self._tasks[name]).chooses_routes]

    def _cost(self, link: Link) -> float:
        return self._replanner.setup.router.cost(link, bottleneck_cost) if link.is_usable else math.inf
