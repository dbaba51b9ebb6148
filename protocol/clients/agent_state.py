"""A node's half of the switch protocol, free of I/O. ``apcd.daemon.switching.switch`` has the theory.

The daemon says what should hold. This class compares that with what the node's program has been told,
so however many messages pile up or go missing, the program gets only the orders that close the gap.
"""

from collections.abc import Callable
from dataclasses import dataclass

from apcd.protocol.wire.clock import DaemonClock
from apcd.protocol.wire.messages import Instruction, Switch
from apcd.protocol.wire.replies import Lease, NodeSnapshot
from apcd.protocol.wire.requests import MAX_ANSWERS, MAX_REASON_LENGTH, Answer

Check = Callable[[Instruction], str | None]
"""Says why the node cannot run an instruction, or None if it can."""


@dataclass(frozen=True)
class Stop:
    """Stop work on ``path`` and discard its unfinished pairs before asking for the next order."""

    path: str
    version: int
    reason: str


class NodeState:
    def __init__(self, check: Check) -> None:
        self._check = check
        self.epoch: str | None = None
        self.sequence = 0
        self.expires = float("-inf")
        self.lifetime_s = 0.0
        self.held_until = float("-inf")
        self.clock = DaemonClock()
        self.stands_by = False
        """It follows the sequence, but neither answers nor works. Only a snapshot ends that."""
        self.running: dict[str, Instruction] = {}
        self._in_force: dict[str, Instruction] = {}
        self._switches: dict[str, Switch] = {}
        self._accepted: dict[str, int] = {}
        self._refused: dict[str, Answer] = {}
        self._owed: dict[str, Answer] = {}
        self._stopping: str | None = None
        self._gone = "the controller is gone"

    def restore(self, snapshot: NodeSnapshot, sent: float, now: float, *, stands_by: bool = False) -> None:
        """Take the reply to a ``join`` that was sent at ``sent``. All answers are owed afresh."""
        self.epoch, self.sequence, self.stands_by = snapshot.epoch, snapshot.sequence, stands_by
        self.held_until = now + snapshot.hold_s
        self.renew(snapshot, sent)
        self.clock.read(snapshot.clock_s, sent, now)
        for table in (self._in_force, self._switches, self._accepted, self._refused, self._owed):
            table.clear()
        for message in snapshot.instructions + snapshot.switches:
            self._apply(message)

    def renew(self, lease: Lease, sent: float) -> None:
        self.expires, self.lifetime_s = sent + lease.lifetime_s, lease.lifetime_s

    def abandon(self, reason: str) -> None:
        """End the lifetime of every plan now."""
        self.expires, self._gone = float("-inf"), reason

    def take(self, message: Instruction | Switch) -> bool:
        """Apply a published message. False means that one was missed, and only a snapshot will do."""
        if message.epoch != self.epoch or message.sequence > self.sequence + 1:
            return False
        if message.sequence > self.sequence:
            self.sequence = message.sequence
            self._apply(message)
        return True

    def _apply(self, message: Instruction | Switch) -> None:
        if self.stands_by:
            return
        if isinstance(message, Switch):
            self._take_switch(message)
        else:
            self._take_instruction(message)

    def next_order(self, now: float) -> Instruction | Stop | None:
        """What the program must do next. Asking confirms that it has carried out the last order."""
        if self._stopping is not None:
            path, self._stopping = self._stopping, None
            self._confirm_halt(path)
        for path, instruction in self.running.items():
            if reason := self._reason_to_stop(instruction, now):
                del self.running[path]
                self._forget_if_idle(path)
                self._stopping = path
                return Stop(path, instruction.version, reason)
        for path, instruction in self._in_force.items():
            told = self.running.get(path)
            is_news = told is None or _terms(told) != _terms(instruction)
            if is_news and not self._reason_to_stop(instruction, now):
                self.running[path] = instruction
                return instruction
        return None

    @property
    def owes_answers(self) -> bool:
        return bool(self._owed)

    def take_answers(self) -> tuple[Answer, ...]:
        """Answers to send. If sending fails, the snapshot that follows makes them owed again."""
        return tuple(self._owed.pop(path) for path in list(self._owed)[:MAX_ANSWERS])

    def _reason_to_stop(self, instruction: Instruction, now: float) -> str | None:
        if now >= self.expires:
            return self._gone
        if now < self.held_until:
            return "the controller lost its state"
        switch = self._switches.get(instruction.path)
        if switch and switch.phase == "halt":
            return f"switching to version {switch.version}"
        current = self._in_force.get(instruction.path)
        if current is None:
            return "the node is no longer part of the plan"
        if not current.operations:
            return current.reason or "the node has nothing to do"
        if not _same_work(current, instruction):
            return f"version {current.version} is in force"
        refusal = self._refused.get(instruction.path)
        return refusal.reason if refusal else None

    def _take_instruction(self, instruction: Instruction) -> None:
        path = instruction.path
        for table in (self._switches, self._refused, self._owed):
            table.pop(path, None)
        self._in_force[path] = instruction
        consented = self._accepted.pop(path, None) == instruction.version
        if not instruction.operations:
            self._forget_if_idle(path)
        elif not consented and not (path in self.running and _same_work(self.running[path], instruction)):
            # It took force before this agent joined.
            answer = self._judge(instruction)
            if answer.verdict == "refuse":
                self._owed[path] = self._refused[path] = answer

    def _forget_if_idle(self, path: str) -> None:
        if path in self._in_force and not self._in_force[path].operations and path not in self.running:
            del self._in_force[path]

    def _take_switch(self, switch: Switch) -> None:
        self._owed.pop(switch.path, None)
        if switch.phase == "cancel":
            self._switches.pop(switch.path, None)
            return
        self._switches[switch.path] = switch
        if switch.phase == "halt":
            self._confirm_halt(switch.path)
        elif switch.instruction is not None:
            self._owed[switch.path] = self._judge(switch.instruction)

    def _judge(self, instruction: Instruction) -> Answer:
        path, version = instruction.path, instruction.version
        if reason := self._check(instruction):
            return Answer(path=path, version=version, verdict="refuse", reason=reason[:MAX_REASON_LENGTH])
        self._accepted[path] = version
        return Answer(path=path, version=version, verdict="accept")

    def _confirm_halt(self, path: str) -> None:
        switch = self._switches.get(path)
        if switch and switch.phase == "halt" and path not in self.running and path != self._stopping:
            self._owed[path] = Answer(path=path, version=switch.version, verdict="halted")


def _terms(instruction: Instruction) -> tuple[object, ...]:
    return instruction.share, instruction.turns, instruction.program


def _same_work(one: Instruction, other: Instruction) -> bool:
    """The version alone would not do: a daemon whose state folder was replaced counts from 1 again."""
    return one is other or (one.version, one.operations) == (other.version, other.operations)
