"""A plan on its way into force, and once it is."""

from functools import cached_property
from typing import NamedTuple

from msgspec import Struct

from apcd.daemon.switching.instructions import instructions
from apcd.daemon.switching.programs import Times, timed_program
from apcd.protocol.operations import features
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.program import Program
from apcd.protocol.wire.messages import Instruction

_MAKESPAN_TOLERANCE = 2.0
"""A factor. Nodes only scale their patience by the makespan, and a new one costs them the pair under way."""


class VersionedPlan(Struct, kw_only=True, dict=True, eq=False):
    """A numbered plan, or with no plan the removal of a path. This is also its stored form."""

    path: str
    version: int
    plan: AnyPlan | None
    working: bool
    """Whether the nodes are to run it."""
    why: str
    ts: float = 0.0
    steps_version: int
    """The version at which the nodes last had to switch, with its ``why`` and ``ts``."""
    steps_why: str
    steps_ts: float = 0.0
    times: Times | None = None
    """They belong to ``steps_version``, so all nodes act on the same, whenever they joined."""
    makespan_s: float | None = None
    """As the nodes were last told it."""

    @property
    def is_switch(self) -> bool:
        return self.steps_version == self.version

    @property
    def terms(self) -> tuple[object, ...] | None:
        """All that an instruction says besides the steps and their times."""
        plan = self.plan
        return None if plan is None else (plan.share, plan.turns, plan.reason, self.makespan_s)

    @cached_property
    def program(self) -> Program | None:
        return timed_program(self.plan, self.times, self.makespan_s)

    @cached_property
    def instructions(self) -> dict[str, Instruction]:
        return {} if self.plan is None else instructions(self.plan, self.steps_version, working=self.working)

    @cached_property
    def needs(self) -> dict[str, frozenset[str]]:
        """The features that each node must know.

        All must know two: an order also says when the nodes further in may start, and every node's program
        has the steps of double selection.
        """
        own = {node: frozenset(features(part.operations)) for node, part in self.instructions.items()}
        shared = {"order", "double"} & frozenset().union(*own.values())
        return {node: needed | shared for node, needed in own.items()}

    def stamp(self, ts: float) -> None:
        self.ts = ts
        if self.is_switch:
            self.steps_ts = ts


class Proposal(NamedTuple):
    """A plan that should take force, or with no plan the removal of a path."""

    path: str
    plan: AnyPlan | None
    working: bool
    why: str
    times: Times | None = None

    def after(self, earlier: "Proposal | None") -> "Proposal":
        """In place of one that never took force. For the same work, that one knew the reason."""
        return self._replace(why=earlier.why) if earlier and self.is_same_work(earlier) else self

    def is_same_work(self, other: "Proposal | VersionedPlan") -> bool:
        if self.plan is None or other.plan is None:
            return False
        return self.working == other.working and same_steps(self.plan, other.plan)

    def versioned(self, version: int, in_force: VersionedPlan | None) -> VersionedPlan:
        versioned = VersionedPlan(
            **self._asdict(), version=version, steps_version=version, steps_why=self.why
        )
        versioned.makespan_s = new_s = self.plan.predicted.makespan_s if self.plan and self.times else None
        if in_force and self.is_same_work(in_force) and self.times == in_force.times:
            versioned.steps_version, versioned.steps_why = in_force.steps_version, in_force.steps_why
            versioned.steps_ts, told_s = in_force.steps_ts, in_force.makespan_s
            if new_s and told_s and max(new_s / told_s, told_s / new_s) < _MAKESPAN_TOLERANCE:
                versioned.makespan_s = told_s
        return versioned
