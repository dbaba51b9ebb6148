"""A node's runtime as one state machine: instructions, messages, the device's results and time go in.

Theory of operation
-------------------

A path works in *runs*. Its first node leads: once every node has said that it is ready for the same version,
it starts a run under a random name. A run is a series of *rounds*, each of which makes one pair. Within it,
all nodes follow the plan's tree in step (``steps``), or else keep many pairs under way (``stream``).
Everything has a name that is never used again.

Safety rests on those names. A link makes a pair only for a name that both ends ask for, and a result counts
only for the try that it names. So two halves that are delivered under one name belong together, whatever is
late or repeated. When a message is lost, one end may be handed a half whose partner is handed nothing. No
protocol can rule that out.

Nothing is ever repaired. A lost message, a silent peer, the end of a turn and a change of plan all do the
same: the node closes the run's scope, which frees every qubit in it, and says that it is ready for the next.

Each node starts and ends a path's turns by its own view of the timetable, so it never works for two paths
that exclude each other. A run exists only while all its nodes are in the turn.

A *probe* has runs too, on one link. Its rounds all end in a test, and nothing that befalls it is a problem.
A *job* has runs with no turns, and tests only raw pairs. What is in its way pauses while it runs.
All work on a link pauses in the same way while the link calibrates.
"""

import math
import random
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

from msgspec import structs

from apcd.protocol.runtime.application import Application, Handover
from apcd.protocol.runtime.calibrations import Calibrations
from apcd.protocol.runtime.device import Axis, Device
from apcd.protocol.runtime.messages import JOB, PROBE, End, PeerMessage, Start
from apcd.protocol.runtime.qubits import Call, Half, Qubits, wrong_result
from apcd.protocol.runtime.quota import Quota
from apcd.protocol.runtime.refusal import refusal
from apcd.protocol.runtime.runs import Effects, Host, Runs
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.runtime.tasks import Scheduler, Scope, Signal, Timer
from apcd.protocol.runtime.timing import Timing
from apcd.protocol.wire.clock import DaemonClock
from apcd.protocol.wire.jobs import JobOrder
from apcd.protocol.wire.measuring import Abilities, Measuring, Probe
from apcd.protocol.wire.messages import Instruction

_OPERATIONS = {"generate", "purify", "swap", "await_swap", "arm", "fuse"}


class Machine:
    """Call ``advance`` with the time before an input, again after it, and whenever ``due`` comes."""

    def __init__(
        self,
        node: str,
        device: Device,
        effects: Effects,
        *,
        settings: NodeSettings,
        clock: DaemonClock,
        random: random.Random,
        now: float,
    ) -> None:
        self.node, self._device, self._effects = node, device, effects
        self._settings, self._clock = settings, clock
        self._scheduler = Scheduler(now)
        self._scope = Scope(self._scheduler)
        self.qubits = Qubits(device, effects.call, self._scheduler)
        self.calibrations = Calibrations(self.qubits, clock, self._keep_turns)
        self._host = Host(node, settings, self._scheduler, self.qubits, random, effects, Timing(node))
        self.paths: dict[str, Runs] = {}
        self._probes: dict[str, Runs] = {}
        self._jobs: dict[str, Runs] = {}
        self._stands_by = False
        """Whether a job between other nodes needs equipment that this one's links share."""
        self._paused: list[Runs] = []
        """Those whose turn a calibration, a probe or a job has taken."""
        self.handovers: dict[str, Handover] = defaultdict(lambda: Handover(self.qubits))
        self._boundary: Timer | None = None
        self.fault: str | None = None
        """Why the device cannot be trusted. The machine then does no more work."""
        self._beat()
        self._report()

    @property
    def due(self) -> float:
        return self._scheduler.due

    @property
    def waiting_for(self) -> set[str]:
        """The peers that have kept a path from running for longer than a silence."""
        return {node for runs in self.paths.values() for node in runs.waiting_for}

    @property
    def abilities(self) -> Abilities:
        device = self._device
        return Abilities(
            memory_qubits=device.memory_qubits,
            interfaces=device.interfaces or None,
            links=None if device.links is None else tuple(sorted(device.links)),
            modes=dict(device.modes),
            test_fraction=self._settings.test_fraction,
            link_test_fraction=self._settings.link_test_fraction,
        )

    def advance(self, now: float) -> None:
        self._scheduler.advance(now)
        self.calibrations.admit(now)
        self.qubits.admit()

    def check(self, instruction: Instruction) -> str | None:
        """Why this node cannot run the instruction, or None if it can."""
        if self.fault:
            return self.fault
        for operation in instruction.operations:
            if (name := operation.__struct_config__.tag) not in _OPERATIONS:
                return f"the runtime has no circuit for the operation {name!r}"
        if instruction.program is None:
            return "the instruction has no program"
        return refusal(instruction.program, self.node, self._device)

    def start(self, instruction: Instruction) -> None:
        """Work on an instruction that passed ``check``. If its path is running, it renews the terms."""
        path = instruction.path
        if self.fault or instruction.program is None:
            return
        if path in self.paths and not self.paths[path].program.is_same_work(instruction.program):
            self.stop(path)
        if path not in self.paths:
            self.paths[path] = Runs(
                self._host, path, instruction.version, instruction.program, self.handovers[path]
            )
        self.paths[path].turns, self.paths[path].noise = instruction.turns, instruction.program.noise
        self._keep_turns()

    def measure_as(self, measuring: Measuring | None) -> None:
        """Take the daemon's whole order. None stands for a daemon that gives none, or is away."""
        if self.fault or measuring == self._host.measuring:
            return
        self._host.measuring = measuring
        if measuring:  # Links go on calibrating while the daemon is away.
            self.calibrations.windows = measuring.calibrations or {}
        probes = {
            PROBE + each.link: each for each in (measuring.probes if measuring else ()) if self._can(each)
        }
        for name, runs in list(self._probes.items()):
            if _terms(runs.probe) != _terms(probes.get(name)):
                self._probes.pop(name).end()
        for name, probe in probes.items():
            if name not in self._probes:
                self._probes[name] = Runs(
                    self._host, name, probe.version, probe.program, Handover(self.qubits), probe
                )
            self._probes[name].probe, self._probes[name].turns = probe, probe.turns
        for path, runs in self.paths.items():
            runs.noise = (measuring and measuring.noise.get(path)) or runs.noise
            runs.renew_testing()
        self._keep_turns()

    def run_jobs(self, orders: Iterable[JobOrder], live: Container[str] = ()) -> dict[str, str]:
        """Run just these, and say by name why any cannot be. An end's ``Quota`` must be in ``handovers``.

        It is dropped from there once it has lent nothing and its job is not ``live``.
        """
        orders, refusals, before = list(orders), {}, (self._all, self._stands_by)
        jobs = {JOB + one.name: one for one in orders if not one.program or self.node in one.program.nodes}
        self._stands_by = len(jobs) < len(orders)
        for path, runs in list(self._jobs.items()):
            program = jobs[path].program if path in jobs and jobs[path].version == runs.version else None
            if program and program.is_same_work(runs.program):
                runs.noise = program.noise
            else:
                self._jobs.pop(path).end()
        for path, order in jobs.items():
            handover = self.handovers.get(path) or Handover(self.qubits)
            if isinstance(handover, Quota):
                handover.want(order.wanted)
            if path in self._jobs or order.program is None:
                continue
            if reason := self.fault or refusal(order.program, self.node, self._device):
                refusals[order.name] = reason
            else:
                self._jobs[path] = Runs(self._host, path, order.version, order.program, handover, job=order)
        for path, handover in list(self.handovers.items()):
            if path.startswith(JOB) and not (handover.lent or path.removeprefix(JOB) in live):
                del self.handovers[path]
        if (self._all, self._stands_by) != before:
            self._keep_turns()
        return refusals

    def _can(self, probe: Probe) -> bool:
        return (self.qubits.has_memory or not probe.hold_s) and not refusal(
            probe.program, self.node, self._device
        )

    def stop(self, path: str) -> None:
        """The stop is complete once ``qubits.settled``."""
        if runs := self.paths.pop(path, None):
            runs.end()
            if self.handovers[path].application is None:
                del self.handovers[path]

    def stop_all(self) -> None:
        """Also takes back the pairs that applications have."""
        for path in list(self.paths):
            self.stop(path)
        for table in (self._probes, self._jobs):
            while table:
                table.popitem()[1].end()
        self._host.measuring, self.calibrations.windows = None, {}
        for handover in self.handovers.values():
            handover.attach(None)

    def receive(self, message: PeerMessage) -> None:
        runs = self.paths.get(message.path) or self._probes.get(message.path) or self._jobs.get(message.path)
        if runs and message.sender in runs.nodes and message.sender != self.node:
            runs.receive(message)
        elif isinstance(message, Start):
            self._effects.send(message.sender, End(sender=self.node, path=message.path, run=message.run))

    def returned(self, call: Call, value: Any) -> None:
        self.qubits.pending.remove(call)
        if wrong := wrong_result(call.name, value):
            self._fail(call, wrong)
        else:
            self._host.timing.returned(call, value, self._scheduler.now)
            call.finish(value)

    def raised(self, call: Call, error: Exception) -> None:
        self.qubits.pending.remove(call)
        self._fail(call, f"raised {type(error).__name__}: {error}")

    def _fail(self, call: Call, what: str) -> None:
        if self.fault is None:
            self.fault = f"the device's {call.name}() {what}"
            self.stop_all()

    def attach(self, path: str, application: Application | None) -> None:
        self.handovers[path].attach(application)

    def release(self, path: str, half: Half, *, free: bool) -> None:
        """The application is done with a half. Unless it is to be freed, its qubit is the application's."""
        if free:
            self.qubits.free(half)
        else:
            self.qubits.forget(half)
        self.handovers[path].returned(half)

    def measure(self, path: str, half: Half, basis: Axis) -> Signal[int]:
        async def measure() -> int:
            outcome = await self.qubits.measure(half, basis)
            self.handovers[path].returned(half)
            return outcome

        return self._scope.spawn(measure())

    @property
    def _all(self) -> list[Runs]:
        return [*self.paths.values(), *self._probes.values(), *self._jobs.values()]

    def _give_way(self, in_turn: list[Runs]) -> list[Runs]:
        """Which of them work. All nodes rank probes alike, so that two ends choose the same."""
        able = [runs for runs in in_turn if runs.links.isdisjoint(self.calibrations.links)]
        paths = [runs for runs in able if not (runs.probe or runs.job)]
        chosen = list(self._jobs.values())  # The daemon runs none that exclude each other.
        probes = [(runs.probe, runs) for runs in able if runs.probe and not self._stands_by]
        # A link is not idle while a job's pairs are held, since attempts would disturb them.
        holds = any(isinstance(one, Quota) and one.lent for one in self.handovers.values())
        for probe, runs in sorted(probes, key=lambda each: (not each[0].goes_first, each[0].link)):
            if not any(runs.displaces(other) or other.displaces(runs) for other in chosen) and (
                probe.goes_first or not (holds or any(map(runs.displaces, self.paths.values())))
            ):
                chosen.append(runs)
        working = [
            path for path in paths if not (self._stands_by or any(one.displaces(path) for one in chosen))
        ]
        working += [runs for runs in chosen if runs in able]
        self._paused = [runs for runs in in_turn if not (runs.probe or runs in working)]
        return working

    def _keep_turns(self) -> None:
        now = self._scheduler.now
        again = self.calibrations.keep(now)
        turns = {runs: self._clock.turn(runs.turns, now) for runs in self._all}
        working = dict.fromkeys(self._give_way([runs for runs, (start, _) in turns.items() if now >= start]))
        for runs in turns:
            if runs.is_open and runs not in working:
                runs.close()
        for runs in working:
            if not runs.is_open:
                runs.open()
        if self._boundary:
            self._boundary.cancel()
        boundary = min((start if now < start else end for start, end in turns.values()), default=math.inf)
        self._boundary = self._scope.call_at(min(boundary, again), self._keep_turns)

    def _beat(self) -> None:
        now, timeout_s = self._scheduler.now, self._settings.device_timeout_s
        self._scope.call_at(now + self._settings.beat_s, self._beat)
        if (call := self.qubits.oldest) and now - max(call.since, self.calibrations.busy_until) > timeout_s:
            self._fail(call, f"did not return within {timeout_s:g} s")
        self._keep_turns()  # The daemon's clock may have been read anew.
        for runs in self._all:
            runs.beat()
        for runs in self._paused:
            runs.excuse()

    def _report(self) -> None:
        self._scope.call_at(self._scheduler.now + self._settings.report_s, self._report)
        for runs in self._all:
            runs.report()
        if self._host.measuring is not None:
            for report in self._host.timing.reports(self._scheduler.now):
                self._effects.report(report)


def _terms(probe: Probe | None) -> Probe | None:
    """What a run cannot outlast a change of."""
    return probe and structs.replace(probe, turns=None, goes_first=False)
