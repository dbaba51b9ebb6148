"""From the engine's decisions to the bus: through the switcher, and by way of the store."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar, cast

import structlog
from msgspec import structs

from apcd.core.engine.decision import Decision
from apcd.core.engine.machine import Engine
from apcd.daemon.bus.publisher import PlanPublisher, Publication
from apcd.daemon.process.counters import Counters
from apcd.daemon.state.learnt import Learnt
from apcd.daemon.state.recorder import Recorder
from apcd.daemon.state.reported import ReportedValues
from apcd.daemon.state.saver import Saver
from apcd.daemon.switching.programs import noise_of, times_of
from apcd.daemon.switching.registry import AgentRegistry
from apcd.daemon.switching.shares import ready_proposals
from apcd.daemon.switching.switch import Switcher
from apcd.daemon.switching.versions import Proposal, VersionedPlan
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.noise import Noise
from apcd.protocol.wire.framing import encode, topic
from apcd.protocol.wire.messages import Instruction, PlanUpdate, Switch
from apcd.protocol.wire.replies import Change

_OTHER_LINKS_PER_WRITE = 16  # They share the plan's write to the disk, and more would delay the plan.
_SLICE_S = 0.004  # How long proposing may keep clients waiting.
_OTHER_TIMES = "a delay or a duration on its route has changed"

_log = structlog.get_logger()

_Order = TypeVar("_Order", Instruction, Switch)


class BlockedPlan(NamedTuple):
    versioned: VersionedPlan
    reasons: dict[str, str]
    """By node."""
    since: float


class Dispatcher:
    """The switcher's effects. ``poke`` says that the engine has something new to work on."""

    def __init__(
        self,
        engine: Engine,
        registry: AgentRegistry,
        *,
        epoch: str,
        ack_timeout_s: float,
        saver: Saver,
        reported: ReportedValues,
        learnt: Learnt,
        publisher: PlanPublisher,
        recorder: Recorder | None,
        counters: Counters,
        poke: Callable[[], None],
        took_force: Callable[[VersionedPlan], None],
    ) -> None:
        last_version = saver.progress.last_version
        self.switcher = Switcher(
            self, registry, epoch=epoch, last_version=last_version, ack_timeout_s=ack_timeout_s
        )
        self.bodies: dict[str, bytes] = {}
        """By path: the ``plan/`` message in force."""
        self.refusals: dict[str, BlockedPlan] = {}
        """By path: the plan that should be in force, and why it is not."""
        self._engine = engine
        self._saver = saver
        self._reported = reported
        self._learnt = learnt
        self._publisher = publisher
        self._recorder = recorder
        self._counts = counters.counts
        self._poke = poke
        self._took_force = took_force
        self._waiting: dict[str, Proposal] = {}
        self._to_review: set[str] = set()
        """The paths whose plans may have taken force under another config, or with other times."""
        self._mid_round = False
        self._saving = 0

    @property
    def idle(self) -> bool:
        return not (self._saving or self._waiting)

    def restore(self, versions: Mapping[str, VersionedPlan]) -> None:
        for path, versioned in versions.items():
            if versioned.working and versioned.plan and versioned.times is None:  # A store may lack them.
                versioned.times = times_of(versioned.plan, self._engine.links)
                versioned.makespan_s = versioned.plan.predicted.makespan_s if versioned.times else None
            if self._saver.progress.recovering:
                # Later versions may have been published and lost, and this one must outrank them.
                self.switcher.last_version += 1
                again = Proposal(path, versioned.plan, versioned.working, "state was lost", versioned.times)
                versioned = again.versioned(self.switcher.last_version, None)
                self._write(versioned)
            self.switcher.in_force[path] = versioned
            self._keep_body(versioned)
            if versioned.plan:
                self._engine.restore_plan(versioned.plan)
        self.withdraw_orphans("the request is no longer in the config")

    def review(self) -> None:
        """The config or a time is new. The engine says nothing of a plan whose steps and prediction stay."""
        self._to_review = self._known()

    def _known(self) -> set[str]:
        return self.switcher.in_force.keys() | self.switcher.transitions.keys() | self._waiting.keys()

    def _review_settled(self) -> None:
        for path in sorted(self._to_review - self.switcher.transitions.keys() - self._waiting.keys()):
            self._to_review.remove(path)
            if (held := self.switcher.in_force.get(path)) and held.plan and held.working:
                why = _OTHER_TIMES if held.plan.feasible else "it is below its target"
                right = self._timed(held.plan, why)
                if not right.working or right.times not in (held.times, None):
                    self._waiting[path] = right

    def withdraw_orphans(self, why: str) -> None:
        """Remove the plans whose requests the engine no longer has."""
        for path in (self._known() | self.refusals.keys()) - self._engine.requests.keys():
            self._waiting.pop(path, None)
            self.refusals.pop(path, None)
            self.switcher.propose(Proposal(path, None, False, why), time.monotonic())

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
        if self._to_review:
            self._review_settled()
        self._mid_round, deadline = False, time.monotonic() + _SLICE_S
        for proposal in ready_proposals(self._waiting, self.switcher):
            self.switcher.propose(proposal, now)
            if self._waiting and time.monotonic() > deadline:
                self._mid_round = True
                self._poke()
                break
        self._forget_moot_refusals()

    def _timed(self, plan: AnyPlan, why: str) -> Proposal:
        times = times_of(plan, self._engine.links) if plan.feasible else None
        new = Proposal(plan.path, plan, plan.feasible, why, times)
        held = self.switcher.in_force.get(plan.path)
        if not (times and held and held.times and times != held.times and new.is_same_work(held)):
            return new
        is_timed = times != times_of(plan, self._engine.telemetry.belief.network.links)  # No config jitters.
        return new._replace(times=held.times) if is_timed and held.times.will_do_for(times, plan) else new

    def _proposal(self, decision: Decision) -> Proposal:
        proposal = self._timed(decision.plan, decision.why)
        if (refusal := self.refusals.get(decision.name)) and decision.cause in ("retry", "forced"):
            return proposal._replace(why=refusal.versioned.why)
        held = self.switcher.in_force.get(decision.name)
        if held and proposal.is_same_work(held) and proposal.times != held.times:
            return proposal._replace(why=_OTHER_TIMES)
        return proposal

    def retry(self, node: str) -> None:
        """The node's agent is back or gone, so what waited for it need not wait for the next try."""
        if paths := [path for path, refusal in self.refusals.items() if node in refusal.reasons]:
            self._engine.mark_due(paths, force=True)
            self._poke()

    def _forget_moot_refusals(self) -> None:
        """The engine may have come back to the plan in force."""
        for path in [path for path in self.refusals if not self._engine.is_blocked(path)]:
            if path not in self.switcher.transitions and path not in self._waiting:
                del self.refusals[path]

    def retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        """Each message is read only when its turn comes, so it is never older than one already sent."""
        for path in list(self.bodies):
            if path in self.bodies and (subject := topic("plan", path)).startswith(prefixes):
                yield subject, self.bodies[path]
        if not (prefixes := tuple(one for one in prefixes if b"node/".startswith(one[:5]))):
            return
        for path, versioned in list(self.switcher.in_force.items()):
            for node in versioned.plan.nodes if versioned.plan else ():
                if (subject := topic("node", node)).startswith(prefixes):
                    current = self.switcher.in_force.get(path)
                    if current and node in current.instructions:
                        part = self.switcher.instruction(current, node)
                        yield subject, encode(structs.replace(part, epoch=self.switcher.epoch))

    def as_wanted(self, message: _Order) -> _Order:
        """With the whole plan, for a node that asked. Sending that to all would grow as a path's square."""
        if not any(session.wants_program for session in self.switcher.registry.of(message.node)):
            return message
        if isinstance(message, Switch):
            if message.instruction is None:
                return message
            offered = self.switcher.transitions[message.path].versioned
            return structs.replace(message, instruction=self._with_program(message.instruction, offered))
        return self._with_program(message, self.switcher.in_force.get(message.path))

    def _with_program(self, part: Instruction, versioned: VersionedPlan | None) -> Instruction:
        if not (part.operations and versioned and versioned.program):
            return part
        program = structs.replace(versioned.program, noise=self._noise(versioned, part.node))
        return structs.replace(part, program=program)

    def noise_at(self, node: str) -> dict[str, Noise]:
        """By path. It drifts with the belief, so it is no part of a version."""
        own = (one for one in self.switcher.in_force.values() if one.working and node in one.instructions)
        return {one.path: noise for one in own if (noise := self._noise(one, node))}

    def _noise(self, versioned: VersionedPlan, node: str) -> Noise | None:
        engine, plan = self._engine, versioned.plan
        return (
            noise_of(plan, engine.links, engine.setup.options, engine.lack(plan.path), node) if plan else None
        )

    # The switcher's effects

    def save(self, versioned: VersionedPlan) -> None:
        self._write(versioned)
        self._saving += 1
        self._saver.when_saved(partial(self._saved, versioned))

    def _write(self, versioned: VersionedPlan) -> None:
        versioned.stamp(time.time())
        before = self.switcher.in_force.get(versioned.path)
        self._saver.put("plans", versioned.path, versioned if versioned.plan else None)
        self._saver.advance(last_version=self.switcher.last_version)
        if versioned.plan:
            # With the values that it was planned on, or a restart would undo it.
            self._reported.save(versioned.plan.links, oldest=0 if self._saving else _OTHER_LINKS_PER_WRITE)
        if versioned.is_switch or _is_feasible(versioned) != _is_feasible(before):
            self._learnt.save_news()
            change = _change(versioned, "in_force" if versioned.plan else "removed", versioned.why)
            measured, correction = self._engine.loop.feedback(
                versioned.path, versioned.plan, time.monotonic()
            )
            self._saver.note(structs.replace(change, measured=measured, correction=correction))

    def _saved(self, versioned: VersionedPlan) -> None:
        self._saving -= 1
        self._poke()
        self.switcher.saved(versioned, time.monotonic())

    def announce(self, versioned: VersionedPlan) -> None:
        self._publisher.publish(topic("plan", versioned.path), self._keep_body(versioned), at_once=True)
        self._counts["plans_published"] += 1
        if versioned.is_switch:
            self._counts["plan_changes"] += 1
            if versioned.working:
                self.refusals.pop(versioned.path, None)
            links = versioned.plan.links if versioned.plan else ()
            paused = any(map(self._engine.telemetry.is_paused, links))
            _log_switch(versioned, blocked=versioned.path in self.refusals, paused=paused)

    def send(self, message: Instruction | Switch) -> None:
        if isinstance(message, Switch):
            self._publisher.publish(topic("switch", message.node), encode(self.as_wanted(message)))
        else:
            self._publisher.publish(topic("node", message.node), encode(self.as_wanted(message)))

    def refused(self, versioned: VersionedPlan, reasons: dict[str, str], superseded: bool) -> None:
        path, now = versioned.path, time.monotonic()
        self._counts["switches_refused"] += 1
        earlier = self.refusals.get(path)
        why = "; ".join(f"node {node}: {reason}" for node, reason in reasons.items())
        self.refusals[path] = BlockedPlan(versioned, reasons, earlier.since if earlier else now)
        if earlier is None or earlier.reasons != reasons:
            _log.warning("plan refused", path=path, version=versioned.version, why=why)
            self._saver.advance(last_version=self.switcher.last_version)
            self._saver.note(structs.replace(_change(versioned, "refused", why), ts=time.time()))
        newer = self._waiting.pop(path, None)
        self._mid_round = False  # The rest of that round counted on this change.
        in_force = self.switcher.in_force.get(path)
        self._engine.refuse(path, in_force.plan if in_force else None, now, why)
        if superseded or (newer and not newer.is_same_work(versioned)):
            # Other steps, which the nodes have not been asked about.
            self._engine.mark_due([path], force=True)
        self._poke()

    def _keep_body(self, versioned: VersionedPlan) -> bytes:
        update = PlanUpdate(
            path=versioned.path,
            version=versioned.version,
            plan=cast(dict[str, Any] | None, versioned.plan),  # A plan is encoded as that map.
            steps_version=versioned.steps_version,
            why=versioned.why,
            ts=versioned.ts,
        )
        self._took_force(versioned)
        if self._recorder:
            self._recorder.add(update)
        body = self.bodies[versioned.path] = encode(update)
        if versioned.plan is None:
            del self.bodies[versioned.path]
        return body


def _is_feasible(versioned: VersionedPlan | None) -> bool:
    return versioned is not None and versioned.plan is not None and versioned.plan.feasible


def _change(versioned: VersionedPlan, event: Literal["in_force", "refused", "removed"], why: str) -> Change:
    change = Change(ts=versioned.ts, path=versioned.path, version=versioned.version, event=event, why=why)
    if (plan := versioned.plan) is None:
        return change
    fidelity, goodput_hz = plan.predicted.fidelity, plan.predicted.goodput_hz
    return structs.replace(change, feasible=plan.feasible, fidelity=fidelity, goodput_hz=goodput_hz)


def _log_switch(versioned: VersionedPlan, blocked: bool, paused: bool) -> None:
    about = {"path": versioned.path, "version": versioned.version, "why": versioned.why}
    if (plan := versioned.plan) is None:
        _log.info("path removed", **about)
    elif plan.feasible:
        fidelity, goodput_hz = round(plan.predicted.fidelity, 5), float(f"{plan.predicted.goodput_hz:.4g}")
        _log.info("plan in force", **about, fidelity=fidelity, goodput_hz=goodput_hz)
    elif paused:
        _log.info("path paused", **about)
    else:
        _log.warning("plan stopped" if blocked else "target out of reach", **about, reason=plan.reason)
