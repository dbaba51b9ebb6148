"""Reports of delivered pairs."""

import msgspec

from apcd.core.engine.feedback.tally import Report
from apcd.core.engine.machine import Engine
from apcd.daemon.bus.access import Role
from apcd.daemon.state.corrections import Corrections
from apcd.daemon.switching.versions import VersionedPlan
from apcd.protocol.errors import RefusedError
from apcd.protocol.plans.plan import Plan
from apcd.protocol.wire.messages import Delivered

_VERSIONS_KEPT = 16  # With fewer, a late report would more often be refused.


class Reports:
    """A report names its steps by their version, so the last few versions of each path are kept."""

    def __init__(self, engine: Engine, corrections: Corrections) -> None:
        self._engine, self._corrections = engine, corrections
        self._recent: dict[str, dict[int, VersionedPlan]] = {}
        self._last_ts: dict[str, float | None] = {}

    def took_force(self, versioned: VersionedPlan) -> None:
        if versioned.plan is None:
            self._recent.pop(versioned.path, None)
            self._last_ts.pop(versioned.path, None)
        else:
            recent = self._recent.setdefault(versioned.path, {})
            recent[versioned.steps_version] = versioned
            if len(recent) > _VERSIONS_KEPT:
                del recent[next(iter(recent))]
        self._corrections.save(versioned.path)

    def take(self, message: Delivered, role: Role) -> dict[str, object] | None:
        """Returns the report as a trace holds it, or None if it is a duplicate or says nothing."""
        path = message.path
        if not self._corrections.restored:
            raise RefusedError("the daemon is stopping before its planner was loaded")
        if path not in self._engine.requests:
            raise RefusedError("there is no such path")
        if (versioned := self._recent.get(path, {}).get(message.steps_version)) is None:
            raise RefusedError(
                f"{message.steps_version} is not one of the path's last values of steps_version"
            )
        if not isinstance(plan := versioned.plan, Plan):
            raise RefusedError("only a [[path]] takes reports of delivered pairs")
        role.check_report(f"path {path!r}", (plan.nodes[0], plan.nodes[-1]), plan.links)
        is_duplicate = message.ts is not None and message.ts == self._last_ts.get(path)
        if is_duplicate or not (versioned.working or message.pairs):
            return None
        report = Report(
            nodes=plan.nodes,
            steps=plan.steps,
            seconds=message.seconds,
            pairs=message.pairs,
            counts=message.counts or {},
        )
        self._engine.take_report(path, report)
        self._last_ts[path] = message.ts
        self._corrections.save(path)
        return dict(msgspec.to_builtins(report))
