"""Running a plan's steps with SeQUeNCe's own protocols.

SeQUeNCe emits and loses the photons, passes the messages, ages the memories, and computes each swap and
purification and whether it succeeds. This module stands in for its rule manager, whose stock rules purify
only pairs of equal fidelity: it says which protocol starts when, on which memories. It also adds what
SeQUeNCe lacks, namely cut-offs, gate times, the choice of rotation, and the lumped law of gate noise.
"""

import math
import statistics
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from msgspec import structs
from sequence.entanglement_management.generation import SingleHeraldedA
from sequence.entanglement_management.purification import BBPSSW_BDS, DEJMPS_BDS
from sequence.entanglement_management.swapping import EntanglementSwappingA_BDS, EntanglementSwappingB_BDS

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.node import END_KEYS, Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.errors import ApcdError, InputError
from apcd.protocol.plans.maps import Bell, gate_reliability
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.tools.interop.sequence_agent.hardware import Hardware, Qubit
from apcd.tools.interop.sequence_agent.tasks import Task, Work, all_of, seconds_now, sleep, timer

MAX_ATTEMPTS_PER_PAIR = 50_000
"""SeQUeNCe simulates every photon, so a hopeless plan would otherwise run for ever."""

_HANDSHAKE_CROSSINGS = 3  # Negotiate, acknowledge, then half for the photon and half for the herald.

# SeQUeNCe orders the weights (I, Z, X, Y), and its DEJMPS always rotates about x. These reorderings
# are the local gates that, followed by that rotation, amount to the one that the plan names.
_BEFORE_DEJMPS = {"x": [0, 1, 2, 3], "none": [0, 3, 2, 1], "y": [0, 3, 1, 2]}
_TO_APCD_ORDER = [0, 2, 3, 1]

Pair = tuple[Qubit, Qubit]


@dataclass(frozen=True)
class Delivered:
    """Means over the delivered pairs. The errors are standard errors."""

    pairs: int
    fidelity: float
    fidelity_error: float
    rate_hz: float
    rate_error_hz: float
    bell: Bell


class Interrupted(ApcdError):
    """The caller set ``stop``."""


def execute(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions | None = None,
    *,
    pairs: int = 100,
    seed: int | None = 0,
    stop: threading.Event | None = None,
) -> Delivered:
    """Deliver ``pairs`` pairs on hardware with the route's values. ``options`` gives the gate counts."""
    if pairs < 2:
        raise InputError(f"pairs must be 2 or more to give an error, not {pairs}")
    if reason := next(filter(None, map(step_objection, steps)), None):
        raise InputError(reason)
    qubits = route.tree(steps).link_needs
    for link in route.links:
        if reason := objection(link, qubits[link.name]):
            raise InputError(reason)
        if not link.up:
            raise InputError(f"link {link.name!r} is down")
    # The hardware has the operational model's laws of noise, whichever model chose the steps.
    options = structs.replace(options or PlannerOptions(), model="operational")
    run = _Run(route, steps, options, Hardware(route, qubits, seed), stop)
    states, times = run.deliver(pairs)
    a, b, c, d = np.mean(states, axis=0)[_TO_APCD_ORDER].tolist()
    mean_s = statistics.fmean(times)
    fidelity_error = statistics.stdev(state[0] for state in states) / math.sqrt(pairs)
    duty = math.prod(link.duty for link in route.links)
    rate_error = duty * statistics.stdev(times) / math.sqrt(pairs) / mean_s**2
    return Delivered(pairs, a, fidelity_error, duty / mean_s, rate_error, (a, b, c, d))


def objection(link: Link, qubits: int) -> str | None:
    """Why SeQUeNCe cannot make pairs on this link with so many qubits at each end, if it cannot."""
    if qubits > link.memory_qubits:
        return f"the plan needs {qubits} qubits at each end of {link.name!r}, which has {link.memory_qubits}"
    if link.state[0] < 0.5:
        return f"SeQUeNCe makes no pairs of fidelity below 0.5, and {link.name!r} has {link.state[0]:.4g}"
    if link.alpha is not None:
        return f"SeQUeNCe has no single-click link, and {link.name!r} has alpha"
    for node in filter(None, link.ends):
        for field in structs.fields(Node):
            if field.name not in ("name", *END_KEYS) and getattr(node, field.name) != field.default:
                return f"the SeQUeNCe agent cannot honour {field.name}, which node {node.name!r} has"
    return None


def step_objection(step: object) -> str | None:
    """Why SeQUeNCe cannot run a plan's step or a node's operation, if it cannot."""
    if getattr(step, "alpha", None) is not None:
        return "SeQUeNCe has no single-click link, and a step sets alpha"
    if getattr(step, "qubits", None) or getattr(step, "modes", 1) > 1:
        return "the SeQUeNCe agent makes one pair at a time, in one mode"
    return "SeQUeNCe has no EPL" if getattr(step, "protocol", None) == "epl" else None


class _Run:
    """Every try at a step owns a list of qubits. A pair that it delivers moves to its parent's list, and
    the rest are released, also when a cut-off further up cancels it."""

    def __init__(
        self,
        route: Route,
        steps: Sequence[Step],
        options: PlannerOptions,
        hardware: Hardware,
        stop: threading.Event | None,
    ) -> None:
        self._links = route.links
        self._nodes = route.nodes
        self._steps = steps
        self._spans = [(branch.start, branch.end) for branch in route.tree(steps).branches]
        self._options = options
        self._hardware = hardware
        self._timeline = hardware.timeline
        self._stop = stop or threading.Event()
        self._names = map(str, count())
        self._attempts = self._too_noisy = 0
        for span in self._spans:
            hardware.connect(*span)

    def deliver(self, pairs: int) -> tuple[list[list[float]], list[float]]:
        """Each pair's Bell weights in SeQUeNCe's order, and the time that it took."""
        task = Task(self._timeline, self._deliver(pairs))
        task.waiter = self._timeline.stop
        self._timeline.run()
        states, times = task.value
        return states, times

    def _deliver(self, pairs: int) -> Work[tuple[list[list[float]], list[float]]]:
        states, times = [], []
        yield from sleep(self._timeline, 1e-12)  # SeQUeNCe never ages a pair that was made at time 0.
        for _ in range(pairs):
            started, self._attempts, self._too_noisy = seconds_now(self._timeline), 0, 0
            held: list[Qubit] = []
            pair = yield from self._make(len(self._steps) - 1, held)
            states.append(self._state(pair).tolist())
            times.append(seconds_now(self._timeline) - started)
            self._release(held)
        return states, times

    def _make(self, index: int, parent: list[Qubit]) -> Work[Pair]:
        step, (first, last) = self._steps[index], self._spans[index]
        while True:
            held: list[Qubit] = []
            try:
                if isinstance(step, Generate):
                    pair = yield from self._generate(first, held)
                elif isinstance(step, Purify):
                    pair = yield from self._purify(step, first, last, held)
                else:
                    pair = yield from self._swap(step, first, last, held)
                if pair is not None:
                    parent.extend(held.pop(held.index(qubit)) for qubit in pair)
                    return pair
            finally:
                self._release(held)

    def _generate(self, position: int, held: list[Qubit]) -> Work[Pair | None]:
        self._count_attempt()
        link = self._links[position]
        left, right = (free.pop() for free in self._hardware.free[position])
        held += (left, right)
        handshake_s = _HANDSHAKE_CROSSINGS * self._light_s(position, position + 1)
        yield from sleep(self._timeline, link.attempt_time_s - handshake_s)

        fidelity, *errors = link.state
        shares = [error / sum(errors) for error in errors] if any(errors) else None
        middle = self._hardware.middles[position].name
        ends = [
            SingleHeraldedA(
                own.router, next(self._names), middle, far.router.name, own.memory, fidelity, shares
            )
            for own, far in ((left, right), (right, left))
        ]
        return (yield from self._run_together(ends, (left, right)))

    def _purify(self, step: Purify, first: int, last: int, held: list[Qubit]) -> Work[Pair | None]:
        keep = yield from self._make(step.keep, held)
        making = Task(self._timeline, self._make(step.sacrifice, held))
        if not (yield from self._in_time(making, step.cutoff_s)):
            yield from self._abandon(held, self._light_s(first, last))
            return None
        sacrifice: Pair = making.value
        if any(qubit.memory.fidelity <= 0.5 for qubit in (*keep, *sacrifice)):
            self._too_noisy += 1  # SeQUeNCe does not purify such a pair, so the round counts as failed.
            return None

        one_qubit, two_qubit, measurements = self._options.purify_gates
        if step.protocol == "dejmps":
            one_qubit = 0 if step.rotation == "none" else one_qubit
            for pair in (keep, sacrifice):
                self._set_state(pair, self._state(pair)[_BEFORE_DEJMPS[step.rotation]])
        protocol = DEJMPS_BDS if step.protocol == "dejmps" else BBPSSW_BDS
        ends = [
            protocol(kept.router, next(self._names), kept.memory, measured.memory)
            for kept, measured in zip(keep, sacrifice, strict=True)
        ]
        links = (self._links[first].at(self._nodes[first]), self._links[last - 1].at(self._nodes[last]))
        reliabilities, gate_s = _gates(links, (one_qubit, two_qubit, measurements))
        is_circuit = self._options.circuit_noise
        if is_circuit:
            is_rotated = step.protocol == "bbpssw" or step.rotation != "none"
            for pair in (keep, sacrifice) * is_rotated:
                self._depolarize(pair, math.prod(1 - 4 * link.p1 / 3 for link in links))
            for qubit, link in zip(keep, links, strict=True):
                _set_noise(qubit.router, 1 - 16 * link.p2 / 15, link.p_meas)
        outcome = self._run_together(ends, keep)
        for qubit in keep:
            _set_noise(qubit.router)
        purified = yield from outcome
        if purified and not is_circuit:
            self._depolarize(keep, math.prod(reliabilities))
        yield from sleep(self._timeline, gate_s)
        return purified

    def _swap(self, step: Swap, first: int, last: int, held: list[Qubit]) -> Work[Pair | None]:
        middle = self._spans[step.left][1]
        sides = (step.right, step.left) if step.order == "right_first" else (step.left, step.right)
        tasks = [Task(self._timeline, self._make(sides[0], held))]
        try:
            if step.order != "together":
                yield (tasks[0],)
            tasks.append(Task(self._timeline, self._make(sides[1], held)))
            if step.order == "together":
                yield tuple(tasks)
            ready = yield from self._in_time(tasks[1] if tasks[0].happened else tasks[0], step.cutoff_s)
        finally:
            for task in tasks:
                task.cancel()
        left, right = tasks[::-1] if step.order == "right_first" else tasks
        if not ready:
            yield from self._abandon(held, max(self._light_s(first, middle), self._light_s(middle, last)))
            return None

        (far_left, near_left), (near_right, far_right) = left.value, right.value
        links = [link.at(self._nodes[middle]) for link in self._links[middle - 1 : middle + 1]]
        reliabilities, gate_s = _gates(links, self._options.swap_gates)
        router, success = near_left.router, min(link.p_bsm for link in links)
        if self._options.circuit_noise:
            kept_share = min((1 - 4 * link.p1 / 3) ** 2 * (1 - 16 * link.p2 / 15) for link in links)
            _set_noise(router, kept_share, max(link.p_meas for link in links))
        else:
            _set_noise(router, min(reliabilities))
        swapper = EntanglementSwappingA_BDS(
            router, next(self._names), near_left.memory, near_right.memory, success, is_twirled=False
        )
        pair = (far_left, far_right)
        ends = [EntanglementSwappingB_BDS(far.router, next(self._names), far.memory) for far in pair]
        for end in ends:
            _introduce(swapper, end)
        outcome = self._outcome([*ends, swapper], pair)
        _set_noise(router)  # SeQUeNCe would apply it to this node's purifications too.
        swapped = yield from outcome
        yield from sleep(self._timeline, gate_s)
        return swapped

    def _run_together(self, ends: list[Any], pair: Pair) -> Work[Pair | None]:
        _introduce(*ends)
        return self._outcome(ends, pair)

    def _outcome(self, protocols: list[Any], pair: Pair) -> Work[Pair | None]:
        """Start the protocols now, in this order, and wait until both ends know whether they hold a pair.

        In a purification the node whose name sorts last overwrites the state, so it must start last.
        """
        reports = [self._hardware.report(qubit) for qubit in pair]
        for protocol in protocols:
            self._hardware.install(protocol)
            protocol.start()

        def heralded() -> Work[Pair | None]:
            yield from all_of(*reports)
            return pair if all(report.value for report in reports) else None

        return heralded()

    def _in_time(self, task: Task, cutoff_s: float | None) -> Work[bool]:
        """Whether the task ends within the cut-off. If not, it is cancelled."""
        try:
            if not task.happened:
                yield (task,) if cutoff_s is None else (task, timer(self._timeline, cutoff_s))
            return task.happened
        finally:
            task.cancel()

    def _abandon(self, held: list[Qubit], herald_s: float) -> Work[None]:
        self._release(held)
        yield from sleep(self._timeline, herald_s)

    def _release(self, held: list[Qubit]) -> None:
        while held:
            self._hardware.release(held.pop())

    def _state(self, pair: Pair) -> Any:
        pair[0].memory.bds_decohere()
        return pair[1].memory.get_bds_state()

    def _set_state(self, pair: Pair, weights: Any) -> None:
        self._timeline.quantum_manager.set([qubit.memory.qstate_key for qubit in pair], weights)

    def _depolarize(self, pair: Pair, kept_share: float) -> None:
        self._set_state(pair, kept_share * self._state(pair) + (1 - kept_share) / 4)

    def _light_s(self, first: int, last: int) -> float:
        return sum(link.length_km for link in self._links[first:last]) / FIBRE_KM_PER_S

    def _count_attempt(self) -> None:
        if self._stop.is_set():
            raise Interrupted("the run was stopped")
        self._attempts += 1
        if self._attempts > MAX_ATTEMPTS_PER_PAIR:
            cause = "the loss is too high, or a cut-off too short, to simulate photon by photon"
            if self._too_noisy:
                cause = "it purifies only pairs of fidelity above 0.5"
            raise InputError(f"SeQUeNCe delivered no pair in {MAX_ATTEMPTS_PER_PAIR:,} attempts: {cause}")


def _set_noise(router: Any, gate_reliability: float = 1.0, p_meas: float = 0.0) -> None:
    router.gate_fid, router.meas_fid = gate_reliability, 1 - p_meas


def _introduce(a: Any, b: Any) -> None:
    for own, other in ((a, b), (b, a)):
        own.set_others(other.name, other.owner.name, [memory.name for memory in other.memories])


def _gates(links: Sequence[Link], counts: tuple[int, int, int]) -> tuple[list[float], float]:
    """The reliability of these gates on each link's hardware, and the time that the slowest takes."""
    reliabilities = [gate_reliability(link.p1, link.p2, link.p_meas, counts) for link in links]
    seconds = max(
        counts[0] * link.t_1q_s + counts[1] * link.t_2q_s + counts[2] * link.t_meas_s for link in links
    )
    return reliabilities, seconds
