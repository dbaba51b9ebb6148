"""Putting plans in force so that no pair is ever worked on under two versions. Free of I/O.

Theory of operation
-------------------

Two nodes that run different plans on one pair make garbage and cannot tell. Messages are lost, clocks
differ and either side may be killed at any moment, so nodes cannot switch *at the same time*. They can
switch *through a gap*: all stop the old version before any starts the new one.

    offer   Each registered node of the new plan is asked whether it can run it. Work goes on, so a
            refusal or a silent node costs nothing, and the last good plan stays.
    halt    All accepted. Each stops work on the path, discards unfinished pairs, and says so.
    save    All halted. The plan is written to the store. This is the commit point.
    start   The plan is published, and each node starts as it hears. The pause was one round trip
            and one write.

The invariant: while a node works under the version in force, every registered node of that plan works
under that version or not at all. It rests on four rules, and on no clock.

1. A version is published only after every registered agent of its nodes has said ``halted`` for it.
2. An agent that has said ``halted`` starts again only when the daemon says what is in force: the new
   version, or after ``cancel`` the old one. It never decides by itself, however long it waits.
3. An agent never acts on older news than it has answered. Messages to a node are numbered within an
   epoch, which names one run of the daemon. A gap or a new epoch sends the agent for a snapshot, and
   answers count only for the epoch and the version that asked. A cancelled version is not offered again.
4. Registrations and plans are saved before anyone hears of them.

So if the daemon is killed before the commit point, it restarts with the old plan, which nobody has
left for a newer one; and after it, with the new plan, for which everybody has halted. If an agent is
killed, its node stays registered and its paths keep their plans until an agent is back. An agent that
joins in the middle of a switch finds that switch in its snapshot, and is waited for like the others.

Nobody waits for a node that the new plan leaves out, since no node of the new plan makes a pair with it.
That lets a path move away from a dead node. Likewise an infeasible plan or a removal, which give nobody
any work, take force at once, as does any plan with no registered agent. So does a new prediction or share
for the same steps: the nodes go on under the version that they have. New times for the same steps are a new
version, but need no gap either: the operations are the same, so no pair can be made under two plans.

An agent is never sent an operation that it has not said it can run. The daemon refuses such an offer on
its behalf, and a plan that is in force already reaches it as an instruction with no work.

Plans also have a lifetime, which an agent's heartbeats renew. It counts from when the heartbeat was sent,
so no delay can stretch it, and an agent that outlives it stops. Safety leans on it only where a rule
above cannot be kept:

- A second agent takes over a node at once, but the first may be alive and unaware. Switches wait until
  the first has left, or its lifetime is over.
- If the store lost a write (a full disk, damage), the next run cannot know who works under what. It holds
  all agents idle until every lifetime granted earlier is over.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from msgspec import structs

from apcd.daemon.switching.registry import AgentRegistry, Session
from apcd.daemon.switching.versions import Proposal, VersionedPlan
from apcd.protocol.wire.messages import Instruction, Switch
from apcd.protocol.wire.requests import Answer


@dataclass(eq=False)
class Transition:
    versioned: VersionedPlan
    phase: Literal["offer", "halt", "save"]
    since: float
    has_new_steps: bool
    answered: set[Session] = field(default_factory=set)
    successor: Proposal | None = None
    """The latest plan proposed meanwhile. Replacing this one instead could starve the path in a storm."""


class Effects(Protocol):
    def save(self, versioned: VersionedPlan) -> None:
        """Write it to the store, and call ``Switcher.saved`` later."""

    def announce(self, versioned: VersionedPlan) -> None:
        """It is in force."""

    def send(self, message: Instruction | Switch) -> None: ...

    def refused(self, versioned: VersionedPlan, reasons: dict[str, str], superseded: bool) -> None:
        """The plan in force stays. ``reasons`` is by node. ``superseded``: other steps were waiting."""


class Switcher:
    def __init__(
        self,
        effects: Effects,
        registry: AgentRegistry,
        *,
        epoch: str,
        last_version: int,
        ack_timeout_s: float,
    ) -> None:
        self._effects = effects
        self.registry = registry
        self.epoch = epoch
        self.last_version = last_version
        self.ack_timeout_s = ack_timeout_s
        self.in_force: dict[str, VersionedPlan] = {}
        self.transitions: dict[str, Transition] = {}
        self.sequences: Counter[str] = Counter()

    def propose(self, proposal: Proposal, now: float) -> None:
        path = proposal.path
        if transition := self.transitions.get(path):
            if transition.phase == "save" or proposal.working:
                transition.successor = proposal.after(transition.successor)
                return
            self._cancel(transition)
        if proposal.plan is None and path not in self.in_force:
            return
        self.last_version += 1
        in_force = self.in_force.get(path)
        versioned = proposal.versioned(self.last_version, in_force)
        has_new_steps = proposal.working and not (in_force and proposal.is_same_work(in_force))
        transition = self.transitions[path] = Transition(versioned, "offer", now, has_new_steps)
        self._ask(transition, now)

    def saved(self, versioned: VersionedPlan, now: float) -> None:
        transition = self.transitions.pop(versioned.path)
        self._put_in_force(versioned)
        if transition.successor:
            self.propose(transition.successor, now)

    def _put_in_force(self, versioned: VersionedPlan) -> None:
        previous = self.in_force.pop(versioned.path, None)
        if versioned.plan is not None:
            self.in_force[versioned.path] = versioned
        self._effects.announce(versioned)
        if previous and not versioned.is_switch and versioned.terms == previous.terms:
            return
        for node in versioned.instructions:
            self._send(self.instruction(versioned, node))
        reason = "the node is no longer part of the plan" if versioned.plan else "the path was removed"
        for node, part in previous.instructions.items() if previous and versioned.is_switch else ():
            for session in self.registry.of(node):
                session.refusals.pop(versioned.path, None)
            if node not in versioned.instructions:
                self._send(_without_work(part, versioned.version, reason))

    def answer(self, session: Session, answer: Answer, now: float) -> None:
        reason = answer.reason or "no reason given"
        current, transition = self.in_force.get(answer.path), self.transitions.get(answer.path)
        if current and current.steps_version == answer.version and session.node in current.instructions:
            if answer.verdict == "refuse":
                session.refusals[answer.path] = reason
        elif (
            transition
            and transition.versioned.version == answer.version
            and _has_work(transition, session.node)
        ):
            if answer.verdict == "refuse" and transition.phase != "save":
                self._give_up(transition, {session.node: reason}, now)
            elif (transition.phase, answer.verdict) in {("offer", "accept"), ("halt", "halted")}:
                transition.answered.add(session)
                self._advance(transition, now)

    def tick(self, now: float) -> None:
        """Call it now and then, and after an agent was dropped."""
        for transition in list(self.transitions.values()):
            self._advance(transition, now)
            if transition.phase != "save" and now - transition.since >= self.ack_timeout_s:
                verb = "stop" if transition.phase == "halt" else "answer"
                late = f"it did not {verb} within {self.ack_timeout_s:g} s"
                self._give_up(transition, dict.fromkeys(self.waiting_for(transition), late), now)

    def view(self, node: str) -> tuple[tuple[Instruction, ...], tuple[Switch, ...]]:
        """All that holds for a node, as of its present sequence number."""
        parts = tuple(
            self.instruction(versioned, node)
            for versioned in self.in_force.values()
            if node in versioned.instructions
        )
        involved = (transition for transition in self.transitions.values() if _has_work(transition, node))
        return parts, tuple(self._switch(transition, node) for transition in involved)

    def instruction(self, versioned: VersionedPlan, node: str) -> Instruction:
        """The node's part, without its work if the node cannot run that."""
        part, reason = versioned.instructions[node], self.inability(versioned, node)
        return _without_work(part, part.version, reason) if reason else part

    def inability(self, versioned: VersionedPlan, node: str) -> str | None:
        if (needed := versioned.needs.get(node)) and (lacking := needed - self.registry.can_run(node)):
            return f"its agent has not said that it can run {' or '.join(sorted(lacking))}"
        return None

    def waiting_for(self, transition: Transition) -> list[str]:
        return [
            node
            for node in self._participants(transition)
            if not transition.answered >= {*self.registry.of(node)}
        ]

    def _participants(self, transition: Transition) -> Iterable[str]:
        plan = transition.versioned.plan
        nodes = plan.nodes if plan and transition.has_new_steps else ()
        return (node for node in nodes if node in self.registry)

    def _ask(self, transition: Transition, now: float) -> None:
        if not self._refuse_for_unable(transition, now):
            for node in self._participants(transition):
                self._send(self._switch(transition, node))
            self._advance(transition, now)

    def joined(self, now: float) -> None:
        """Call it when an agent has joined, and before its ``view``."""
        for transition in list(self.transitions.values()):
            if transition.phase != "save":
                self._refuse_for_unable(transition, now)

    def _refuse_for_unable(self, transition: Transition, now: float) -> bool:
        nodes = self._participants(transition)
        if reasons := {node: why for node in nodes if (why := self.inability(transition.versioned, node))}:
            self._give_up(transition, reasons, now)
        return bool(reasons)

    def _switch(self, transition: Transition, node: str, *, cancel: bool = False) -> Switch:
        """What the node is asked in the present phase, or else that the switch is off."""
        versioned, is_offer = transition.versioned, transition.phase == "offer" and not cancel
        return Switch(
            node=node,
            path=versioned.path,
            version=versioned.version,
            phase="cancel" if cancel else "offer" if is_offer else "halt",
            instruction=versioned.instructions[node] if is_offer else None,
            epoch=self.epoch,
            sequence=0,
        )

    def _advance(self, transition: Transition, now: float) -> None:
        if transition.phase == "save" or self.waiting_for(transition):
            return
        transition.since, transition.answered = now, set()
        if transition.phase == "offer":
            transition.phase = "halt"
            self._ask(transition, now)
        else:
            transition.phase = "save"
            self._effects.save(transition.versioned)

    def _give_up(self, transition: Transition, reasons: dict[str, str], now: float) -> None:
        self._cancel(transition)
        # The successor is dropped, or a storm of them would keep the plan in force from being judged again.
        successor, versioned = transition.successor, transition.versioned
        self._effects.refused(versioned, reasons, bool(successor and not successor.is_same_work(versioned)))

    def _cancel(self, transition: Transition) -> None:
        del self.transitions[transition.versioned.path]
        for node in self._participants(transition):
            self._send(self._switch(transition, node, cancel=True))

    def _send(self, message: Instruction | Switch) -> None:
        self.sequences[message.node] += 1
        self._effects.send(structs.replace(message, epoch=self.epoch, sequence=self.sequences[message.node]))


def _without_work(part: Instruction, version: int, reason: str) -> Instruction:
    return Instruction(node=part.node, path=part.path, version=version, kind=part.kind, reason=reason)


def _has_work(transition: Transition, node: str) -> bool:
    """Whether the node would have to start something new."""
    return transition.has_new_steps and node in transition.versioned.instructions
