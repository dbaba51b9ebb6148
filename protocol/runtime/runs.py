"""How the nodes of one path, probe or job begin a run together, and leave it when anything goes wrong."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

from msgspec import structs

from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.program import Program
from apcd.protocol.runtime.application import Handover
from apcd.protocol.runtime.floor import Floor
from apcd.protocol.runtime.mail import Mail
from apcd.protocol.runtime.messages import PROBING, Ask, Beat, End, PeerMessage, Ready, Result, Start, Tested
from apcd.protocol.runtime.qubits import Call, Qubits
from apcd.protocol.runtime.rounds import Rounds
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.runtime.steps import Steps
from apcd.protocol.runtime.stream import Stream
from apcd.protocol.runtime.tally import Tally
from apcd.protocol.runtime.tasks import Scheduler, Scope
from apcd.protocol.runtime.timing import Timing
from apcd.protocol.wire.jobs import JobOrder
from apcd.protocol.wire.measuring import Measuring, Probe, Testing
from apcd.protocol.wire.messages import Delivered, Telemetry

_STALLED_MAKESPANS = 30
"""An exponential wait is this long once in 1e13 times."""


class Effects(Protocol):
    """None of these may call the machine before it returns."""

    def call(self, call: Call) -> None:
        """Start the call. Calls must start in this order."""

    def send(self, peer: str, message: PeerMessage) -> None: ...

    def report(self, report: Telemetry | Delivered) -> None: ...

    def broken(self, path: str, reason: str) -> None:
        """A run was given up, and the next will follow by itself."""


@dataclass
class Host:
    """What all the paths of a node share."""

    node: str
    settings: NodeSettings
    scheduler: Scheduler
    qubits: Qubits
    random: random.Random
    effects: Effects
    timing: Timing
    measuring: Measuring | None = None


@dataclass
class _Run:
    terms: Start
    scope: Scope
    mail: Mail
    counted: float
    """Until when its time is in the tally."""
    progress: float
    is_paused: bool = False
    """An application has no room. That time is no stall, and no part of the rate."""


class Runs:
    """One version of one path, probe or job at one node. It works only while it is open."""

    def __init__(
        self,
        host: Host,
        path: str,
        version: int,
        program: Program,
        handover: Handover,
        probe: Probe | None = None,
        job: JobOrder | None = None,
    ) -> None:
        self._host, self.program, self._handover = host, program, handover
        self.path, self.version, self.probe, self.job = path, version, probe, job
        self.turns: Turns | None = None
        self.noise = program.noise
        self.neighbours = {
            right if left == host.node else left: (hop, left == host.node)
            for chain in program.chains
            for (left, right), hop in zip(pairwise(chain.nodes), chain.hops, strict=True)
            if host.node in (left, right)
        }
        """Each with the link to it, and whether this node is that link's left end."""
        self.links = {hop.link for hop, _ in self.neighbours.values()}
        self._roots = [chain.tree().root for chain in program.chains]
        self.nodes = frozenset(program.nodes)
        self._leader, *self._members = program.nodes
        self._leads = host.node == self._leader
        self._contacts = self._members if self._leads else [self._leader]
        self._session, self._ticket = self._token(), 0
        self._ready: dict[str, Ready] = {}
        self._early: deque[Beat | Result | Tested] = deque(maxlen=256)
        self._tally = Tally(path, version, self._roots, probe)
        light_s = max(root.places[root.right] for root in self._roots)
        self._silence_s = host.settings.silence_s + 4 * light_s
        self._least_patience_s = max(self._silence_s, _STALLED_MAKESPANS * (program.makespan_s or 0.0))
        self._least_patience_s += probe.hold_s if probe else 0.0
        self._patience_s = self._least_patience_s
        self._run: _Run | None = None
        self._starts = 0
        self._idle_s, self._excused_until = 0.0, -math.inf
        self.waiting_for: list[str] = []
        """The nodes that have kept a run from beginning for longer than a silence, in this path's turns."""
        self.is_open = False

    def displaces(self, other: "Runs") -> bool:
        """Whether the other is in the way of this probe or job."""
        order = self.probe or self.job
        return bool(order and self._host.node in order.whole_nodes) or not self.links.isdisjoint(other.links)

    def open(self) -> None:
        self.is_open = True
        self._gather()

    def close(self) -> None:
        self.is_open = False
        self._leave()

    def end(self) -> None:
        self.close()
        self.report()

    def report(self) -> None:
        self._count_time()
        measuring = self._host.measuring
        for report in self._tally.reports(is_measuring=measuring is not None):
            if isinstance(report, Delivered) and report.seconds:
                if measuring and measuring.calibrations is not None:
                    report = structs.replace(report, starts=self._starts)
                self._starts = 0
            if not (self.job and isinstance(report, Delivered)):
                self._host.effects.report(report)

    def renew_testing(self) -> None:
        """A run keeps its fractions, so new ones take a new run."""
        if (
            self._leads
            and self._run
            and self._run.terms != structs.replace(self._run.terms, **self._fractions())
        ):
            self._leave()
            self._gather()

    def _fractions(self) -> dict[str, Any]:
        if self.probe:
            return {"test_fraction": 1.0, "link_test_fraction": 0.0}
        if self.job:
            ordered = Testing(test_fraction=0.0, link_test_fraction=self.job.link_test_fraction)
            return structs.asdict(self._host.settings.testing(ordered)) | {"test_fraction": 0.0}
        measuring = self._host.measuring or Measuring()
        fractions = structs.asdict(self._host.settings.testing(measuring.testing.get(self.path)))
        return fractions if len(self._roots) == 1 else fractions | {"test_fraction": 0.0}

    def excuse(self) -> None:
        """Tell the other nodes that a calibration, a probe or a job keeps this one away."""
        self._send((node for node in self.program.nodes if node != self._host.node), End, run=PROBING)

    def beat(self) -> None:
        if (run := self._run) is None:
            if self.is_open:
                self._wait()
        elif reason := run.mail.beat(self._silence_s, self._times_for):
            self._break(reason)
        elif self._leads and not run.is_paused and self._host.scheduler.now - run.progress > self._patience_s:
            self._patience_s *= 2  # The prediction may be wrong, so the next run gets longer.
            self._break(f"no round finished in {self._host.scheduler.now - run.progress:.3g} s")

    def _times_for(self, peer: str) -> dict[str, float]:
        if self._host.measuring is None or peer not in self.neighbours:
            return {}
        return self._host.timing.for_beat(peer, self.neighbours[peer][0].link, self._host.scheduler.now)

    def _wait(self) -> None:
        if self._host.scheduler.now > self._excused_until:
            self._idle_s += self._host.settings.beat_s
        if self._idle_s > self._silence_s:
            self.waiting_for = [node for node in self._contacts if node not in self._ready]
        if not self._leads:
            self._gather()

    def receive(self, message: PeerMessage) -> None:
        run = self._run
        if isinstance(message, Beat) and message.sender in self.neighbours:
            hop, is_left = self.neighbours[message.sender]
            self._host.timing.take_beat(message, hop, self._host.scheduler.now, is_left=is_left)
        if isinstance(message, Beat | Result | Tested):
            if run and message.run == run.terms.run:
                self._take(run, message)
            else:
                self._early.append(message)  # A peer may hear of a run before this node does.
        elif isinstance(message, End):
            if message.run == PROBING:
                self._excused_until = self._host.scheduler.now + 2 * self._host.settings.beat_s
            elif run and message.run == run.terms.run:
                self._leave()
                self._gather()
        elif isinstance(message, Ready):
            if self._leads and self.is_open and message.version == self.version:
                self._take_ready(message)
        elif message.sender == self._leader:
            if isinstance(message, Start):
                self._take_start(message)
            elif run is None:
                self._gather()

    def _take(self, run: _Run, message: Beat | Result | Tested) -> None:
        if run.mail.is_new(message):
            if isinstance(message, Result):
                run.mail.file(
                    message.sender, message.name, message.value, message.pair or None, message.wear or None
                )
            elif isinstance(message, Tested):
                self._tally.tested(f"{message.run}/{message.name}", message.value)

    def _gather(self) -> None:
        if not self.is_open:
            return
        if self._leads:
            self._send(self._contacts, Ask)
        else:
            self._send(
                self._contacts, Ready, version=self.version, session=self._session, ticket=self._ticket
            )

    def _send(self, nodes: Iterable[str], kind: Callable[..., PeerMessage], **fields: object) -> None:
        for node in nodes:
            self._host.effects.send(node, kind(sender=self._host.node, path=self.path, **fields))

    def _take_ready(self, ready: Ready) -> None:
        known = self._ready.get(ready.sender)
        if known and known.session == ready.session and known.ticket >= ready.ticket:
            if self._run and known.ticket == ready.ticket:
                self._send_start(self._run.terms, ready)
            return
        if self._run and known and known.session == ready.session:
            self._leave()  # The run began on a word that the node had already taken back, which is no fault.
            self._gather()
        elif self._run:
            self._break(f"node {ready.sender!r} began again")
        self._ready[ready.sender] = ready
        if len(self._ready) == len(self._members):
            terms = Start(
                sender=self._leader,
                path=self.path,
                run=self._token(),
                session=self._session,
                ticket=0,
                **self._fractions(),
            )
            for member in self._ready.values():
                self._send_start(terms, member)
            self._begin(terms)

    def _send_start(self, terms: Start, ready: Ready) -> None:
        self._host.effects.send(
            ready.sender, structs.replace(terms, session=ready.session, ticket=ready.ticket)
        )

    def _take_start(self, start: Start) -> None:
        if self._run and self._run.terms.run == start.run:
            return
        if self.is_open and (start.session, start.ticket) == (self._session, self._ticket):
            self._ticket += 1
            self._begin(start)
        else:
            self._send([self._leader], End, run=start.run)

    def _begin(self, terms: Start) -> None:
        host, now = self._host, self._host.scheduler.now
        self._idle_s, self.waiting_for, self._starts = 0.0, [], self._starts + 1
        mail = Mail(host.node, self.path, terms.run, host.scheduler, host.effects.send)
        for node in self._contacts:
            mail.peer(node)
        run = self._run = _Run(terms, Scope(host.scheduler), mail, now, now)
        while self._early:
            if (message := self._early.popleft()).run == terms.run:
                self._take(run, message)

        def finished() -> None:
            took_s, run.progress = host.scheduler.now - run.progress, host.scheduler.now
            # It follows the slowest of the recent rounds.
            self._patience_s = max(
                self._least_patience_s, _STALLED_MAKESPANS * took_s, 0.9 * self._patience_s
            )

        def paused(is_paused: bool) -> None:
            self._count_time()
            run.is_paused, run.progress = is_paused, host.scheduler.now

        steps = Steps(host.node, terms, host.qubits, mail, self._tally, host.timing, lambda: self.noise)
        floor = Floor(steps, self._roots[0], run.scope)
        rounds = Rounds(steps, self.program, self._roots, self._handover, floor, finished, paused)
        if self.probe:
            run.scope.spawn(rounds.probe(run.scope, self.probe))
        elif self.program.streams:
            Stream(rounds, run.scope).start()
        else:
            run.scope.spawn(rounds.run(run.scope))

    def _break(self, reason: str) -> None:
        if not self.probe:
            self._host.effects.broken(self.path, reason)
        self._leave()
        self._gather()

    def _leave(self) -> None:
        self._count_time()
        self._ready.clear()
        if run := self._run:
            self._run = None
            run.scope.close()
            self._send(self._contacts, End, run=run.terms.run)

    def _count_time(self) -> None:
        if self._run and self._leads:
            if not self._run.is_paused:
                self._tally.seconds += self._host.scheduler.now - self._run.counted
            self._run.counted = self._host.scheduler.now

    def _token(self) -> str:
        return f"{self._host.random.getrandbits(64):016x}"
