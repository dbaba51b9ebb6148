"""Reports of delivered pairs."""

import math
import time

import msgspec

from apcd.core.belief.evidence import Report, check_rounds
from apcd.core.engine.machine import Engine
from apcd.daemon.bus.access import Role
from apcd.daemon.state.learnt import Learnt
from apcd.daemon.switching.versions import VersionedPlan
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.messages import Delivered

_VERSIONS_KEPT = 16  # With fewer, a late report would more often be refused.
_LAST_REPORTS_S = 60.0  # Nodes report on a path when they stop it, which is after its removal.


class Reports:
    """A report names its steps by their version, so the last few versions of each path are kept."""

    def __init__(self, engine: Engine, learnt: Learnt) -> None:
        self._engine, self._learnt = engine, learnt
        self._recent: dict[str, dict[int, VersionedPlan]] = {}
        self._removed_at: dict[str, float] = {}
        self._last_ts: dict[str, dict[tuple[int, int] | None, float | None]] = {}
        """By path, and by the first step in a report of rounds alone, since each node has its own stamps."""

    def took_force(self, versioned: VersionedPlan) -> None:
        if versioned.plan is None:
            self._recent.pop(versioned.path, None)
            self._last_ts.pop(versioned.path, None)
            now = time.monotonic()
            self._removed_at = {
                path: at for path, at in self._removed_at.items() if now - at < _LAST_REPORTS_S
            }
            self._removed_at[versioned.path] = now
        else:
            recent = self._recent.setdefault(versioned.path, {})
            recent[versioned.steps_version] = versioned
            if len(recent) > _VERSIONS_KEPT:
                del recent[next(iter(recent))]

    def check_ready(self) -> None:
        """Only a stop reads telemetry before the kernels are loaded, and it must not wait for them."""
        if not self._learnt.is_ready:
            raise RefusedError("the daemon is stopping before its planner was loaded")

    def take(self, message: Delivered, role: Role) -> dict[str, object] | None:
        """Returns the report as a trace holds it, or None if it is a duplicate or says nothing."""
        self.check_ready()
        if (versioned := self._version(message)) is None or (plan := versioned.plan) is None:
            return None
        path, report, rounds = message.path, Report.of(plan, message), message.rounds
        check_rounds(rounds, [arm.steps for arm in plan.arms])
        for one in rounds:
            branch = plan.arms[one.arm].tree.branches[one.step]
            role.check_node(branch.left, branch.right)
        sender = None
        if message.seconds or message.pairs or message.counts or not rounds:
            role.check_report(f"path {path!r}", plan.parties, plan.links)
        else:
            sender = min((one.arm, one.step) for one in rounds)
        last_ts = self._last_ts.setdefault(path, {})
        is_duplicate = message.ts is not None and message.ts == last_ts.get(sender)
        if is_duplicate or not (versioned.working or message.pairs):
            return None
        if not self._engine.take_report(path, report, time.monotonic()):
            return None
        last_ts[sender] = message.ts
        return dict(msgspec.to_builtins(report))

    def _version(self, message: Delivered) -> VersionedPlan | None:
        """None if its path was just removed."""
        versioned = self._recent.get(message.path, {}).get(message.steps_version)
        is_known = message.path in self._engine.requests
        if versioned:
            return versioned if is_known else None
        if time.monotonic() - self._removed_at.get(message.path, -math.inf) < _LAST_REPORTS_S:
            return None
        if not is_known:
            raise RefusedError("there is no such path")
        raise RefusedError(f"{message.steps_version} is not one of the path's last values of steps_version")
