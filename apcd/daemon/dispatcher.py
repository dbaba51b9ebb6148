"""From the engine's decisions to the bus: through the switchboard, and by way of the store."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import structlog
from msgspec import structs

from apcd.core.engine.decision import Decision
from apcd.core.engine.machine import Engine
from apcd.daemon.edition import Edition, Proposal
from apcd.daemon.handover import ready_proposals
from apcd.daemon.keeper import Keeper
from apcd.daemon.link_values import LinkValues
from apcd.daemon.outlet import Outlet, Publication
from apcd.daemon.recorder import Recorder
from apcd.daemon.roster import Roster
from apcd.daemon.switchboard import Switchboard
from apcd.daemon.tally import Tally
from apcd.protocol.framing import encode, topic
from apcd.protocol.messages import Instruction, PlanUpdate, Switch
from apcd.protocol.replies import Change

_OTHER_LINKS_PER_WRITE = 16
_SLICE_S = 0.004

_log = structlog.get_logger()


class Refusal(NamedTuple):
    edition: Edition
    reasons: dict[str, str]
    """By node."""
    since: float


class Dispatcher:
    """The switchboard's effects. ``poke`` says that the engine has something new to work on."""

    def __init__(
        self,
        engine: Engine,
        roster: Roster,
        *,
        epoch: str,
        ack_timeout_s: float,
        keeper: Keeper,
        links: LinkValues,
        outlet: Outlet,
        recorder: Recorder | None,
        tally: Tally,
        poke: Callable[[], None],
    ) -> None:
        last_version = keeper.progress.last_version
        self.board = Switchboard(
            self, roster, epoch=epoch, last_version=last_version, ack_timeout_s=ack_timeout_s
        )
        self.bodies: dict[str, bytes] = {}
        """By path: the ``plan/`` message in force."""
        self.refusals: dict[str, Refusal] = {}
        """By path: the plan that should be in force, and why it is not."""
        self._engine = engine
        self._keeper = keeper
        self._links = links
        self._outlet = outlet
        self._recorder = recorder
        self._counts = tally.counts
        self._poke = poke
        self._waiting: dict[str, Proposal] = {}
        self._mid_round = False
        self._saving = 0

    @property
    def idle(self) -> bool:
        return not (self._saving or self._waiting)

    def restore(self, editions: Mapping[str, Edition]) -> None:
        for path, edition in editions.items():
            if self._keeper.progress.recovering:
                # Later versions may have been published and lost, and this one must outrank them.
                self.board.last_version += 1
                again = Proposal(path, edition.plan, edition.working, "state was lost")
                edition = again.edition(self.board.last_version, None)
                self._write(edition)
            self.board.in_force[path] = edition
            self._keep_body(edition)
            if edition.plan:
                self._engine.restore_plan(edition.plan)
        self.withdraw_orphans("the request is no longer in the config")

    def withdraw_orphans(self, why: str) -> None:
        """Remove the plans whose requests the engine no longer has."""
        known = self.board.in_force.keys() | self.board.transitions.keys() | self._waiting.keys()
        for path in (known | self.refusals.keys()) - self._engine.requests.keys():
            self._waiting.pop(path, None)
            self.refusals.pop(path, None)
            self.board.propose(Proposal(path, None, False, why), time.monotonic())

    def collect(self) -> None:
        """Propose the engine's decisions, a slice at a time.

        Its shares add up only within one round, so the next round gathers there until this one is out.
        """
        if self._saving:
            return
        now = time.monotonic()
        for decision in () if self._mid_round else self._engine.take_decisions(now):
            earlier = self._waiting.pop(decision.name, None)
            self._waiting[decision.name] = self._proposal(decision).after(earlier)
        self._mid_round, deadline = False, time.monotonic() + _SLICE_S
        for proposal in ready_proposals(self._waiting, self.board):
            self.board.propose(proposal, now)
            if self._waiting and time.monotonic() > deadline:
                self._mid_round = True
                self._poke()
                break
        self._forget_moot_refusals()

    def _proposal(self, decision: Decision) -> Proposal:
        proposal = Proposal(decision.name, decision.plan, decision.plan.feasible, decision.why)
        if refusal := self.refusals.get(decision.name):
            in_force, kept = self.board.in_force.get(decision.name), proposal._replace(working=True)
            if in_force and kept.is_same_work(in_force) and self._engine.works_on(decision.name):
                return kept  # The last good plan goes on, even if it is now said to miss its target.
            if decision.cause in ("retry", "forced"):
                return proposal._replace(why=refusal.edition.why)
        return proposal

    def retry(self, node: str) -> None:
        """The node's agent is back or gone, so what waited for it need not wait for the next try."""
        if paths := [path for path, refusal in self.refusals.items() if node in refusal.reasons]:
            self._engine.mark_due(paths, force=True)
            self._poke()

    def _forget_moot_refusals(self) -> None:
        """The engine may have come back to the plan in force."""
        for path in [path for path in self.refusals if not self._engine.is_blocked(path)]:
            if path not in self.board.transitions and path not in self._waiting:
                del self.refusals[path]

    def retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        """Each message is read only when its turn comes, so it is never older than one already sent."""
        for path in list(self.bodies):
            if path in self.bodies and (subject := topic("plan", path)).startswith(prefixes):
                yield subject, self.bodies[path]
        if not (prefixes := tuple(one for one in prefixes if b"node/".startswith(one[:5]))):
            return
        for path, edition in list(self.board.in_force.items()):
            for node in edition.plan.nodes if edition.plan else ():
                if (subject := topic("node", node)).startswith(prefixes):
                    current = self.board.in_force.get(path)
                    if current and node in current.parts:
                        yield subject, encode(structs.replace(current.parts[node], epoch=self.board.epoch))

    # The switchboard's effects

    def save(self, edition: Edition) -> None:
        self._write(edition)
        self._saving += 1
        self._keeper.when_saved(partial(self._saved, edition))

    def _write(self, edition: Edition) -> None:
        edition.stamp(time.time())
        before = self.board.in_force.get(edition.path)
        self._keeper.put("plans", edition.path, edition if edition.plan else None)
        self._keeper.advance(last_version=self.board.last_version)
        if edition.plan:
            # With the values that it was planned on, or a restart would undo it.
            self._links.save(edition.plan.links, oldest=0 if self._saving else _OTHER_LINKS_PER_WRITE)
        if edition.is_switch or _is_feasible(edition) != _is_feasible(before):
            self._keeper.note(_change(edition, "in_force" if edition.plan else "removed", edition.why))

    def _saved(self, edition: Edition) -> None:
        self._saving -= 1
        self._poke()
        self.board.saved(edition, time.monotonic())

    def announce(self, edition: Edition) -> None:
        self._outlet.publish(topic("plan", edition.path), self._keep_body(edition))
        self._counts["plans_published"] += 1
        if edition.is_switch:
            self._counts["plan_changes"] += 1
            if edition.working:
                self.refusals.pop(edition.path, None)
            _log_switch(edition)

    def send(self, message: Instruction | Switch) -> None:
        kind: Literal["node", "switch"] = "switch" if isinstance(message, Switch) else "node"
        self._outlet.publish(topic(kind, message.node), encode(message))

    def refused(self, edition: Edition, reasons: dict[str, str], superseded: bool) -> None:
        path, now = edition.path, time.monotonic()
        self._counts["switches_refused"] += 1
        earlier = self.refusals.get(path)
        self.refusals[path] = Refusal(edition, reasons, earlier.since if earlier else now)
        if earlier is None or earlier.reasons != reasons:
            why = "; ".join(f"node {node}: {reason}" for node, reason in reasons.items())
            _log.warning("plan refused", path=path, version=edition.version, why=why)
            self._keeper.advance(last_version=self.board.last_version)
            self._keeper.note(structs.replace(_change(edition, "refused", why), ts=time.time()))
        if not superseded:
            self._waiting.pop(path, None)
            self._mid_round = False  # The rest of that round counted on this change.
            if in_force := self.board.in_force.get(path):
                self._engine.refuse(path, in_force.plan, now, working=in_force.working)
            else:
                self._engine.refuse(path, None, now)
        self._poke()

    def _keep_body(self, edition: Edition) -> bytes:
        update = PlanUpdate(
            path=edition.path,
            version=edition.version,
            plan=cast(dict[str, Any] | None, edition.plan),  # A plan is encoded as that map.
            steps_version=edition.steps_version,
            why=edition.why,
            ts=edition.ts,
        )
        if self._recorder:
            self._recorder.add(update)
        body = self.bodies[edition.path] = encode(update)
        if edition.plan is None:
            del self.bodies[edition.path]
        return body


def _is_feasible(edition: Edition | None) -> bool:
    return edition is not None and edition.plan is not None and edition.plan.feasible


def _change(edition: Edition, event: Literal["in_force", "refused", "removed"], why: str) -> Change:
    change = Change(ts=edition.ts, path=edition.path, version=edition.version, event=event, why=why)
    if (plan := edition.plan) is None:
        return change
    fidelity, goodput_hz = plan.predicted.fidelity, plan.predicted.goodput_hz
    return structs.replace(change, feasible=plan.feasible, fidelity=fidelity, goodput_hz=goodput_hz)


def _log_switch(edition: Edition) -> None:
    about = {"path": edition.path, "version": edition.version, "why": edition.why}
    if (plan := edition.plan) is None:
        _log.info("path removed", **about)
    elif plan.feasible:
        fidelity, goodput_hz = round(plan.predicted.fidelity, 5), float(f"{plan.predicted.goodput_hz:.4g}")
        _log.info("plan in force", **about, fidelity=fidelity, goodput_hz=goodput_hz)
    else:
        _log.warning("target out of reach", **about, reason=plan.reason)
