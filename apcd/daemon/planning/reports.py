"""Reports of delivered pairs."""

import math
import time

import msgspec

from apcd.core.belief.evidence import Report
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
        self._last_ts: dict[str, float | None] = {}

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

    def take(self, message: Delivered, role: Role) -> dict[str, object] | None:
        """Returns the report as a trace holds it, or None if it is a duplicate or says nothing."""
        path = message.path
        if not self._learnt.is_ready:
            raise RefusedError("the daemon is stopping before its planner was loaded")
        versioned = self._recent.get(path, {}).get(message.steps_version)
        was_removed = time.monotonic() - self._removed_at.get(path, -math.inf) < _LAST_REPORTS_S
        if path not in self._engine.requests:
            if versioned or was_removed:
                return None
            raise RefusedError("there is no such path")
        if versioned is None or (plan := versioned.plan) is None:
            if was_removed:
                return None
            raise RefusedError(
                f"{message.steps_version} is not one of the path's last values of steps_version"
            )
        report = Report.of(plan, message)
        # Any of its nodes sees rounds, but only its ends can speak for what it delivers.
        nodes = plan.parties if message.seconds or message.counts else plan.nodes
        role.check_report(f"path {path!r}", nodes, plan.links)
        is_duplicate = message.ts is not None and message.ts == self._last_ts.get(path)
        if is_duplicate or not (versioned.working or message.pairs):
            return None
        self._engine.take_report(path, report, time.monotonic())
        self._last_ts[path] = message.ts
        return dict(msgspec.to_builtins(report))
