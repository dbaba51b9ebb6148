"""Running a plan's steps with SeQUeNCe's own protocols.

SeQUeNCe emits and loses the photons, passes the messages, ages the memories, and computes each swap and
purification and whether it succeeds. This module stands in for its rule manager, whose stock rules purify
only pairs of equal fidelity: it says which protocol starts when, on which memories. It also adds what
SeQUeNCe lacks, namely cut-offs, gate times, the choice of rotation, and the lumped law of gate noise.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from sequence.entanglement_management.generation import SingleHeraldedA
from sequence.entanglement_management.purification import BBPSSW_BDS, DEJMPS_BDS
from sequence.entanglement_management.swapping import EntanglementSwappingA_BDS, EntanglementSwappingB_BDS

from apcd.core.kernels.records import Floats
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.errors import ApcdError, InputError
from apcd.protocol.plans.circuits import NO_TURN, GateCounts
from apcd.protocol.plans.maps import Bell, gate_reliability
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.plans.tree import Branch, Tree
from apcd.protocol.runtime.tasks import Scope, Signal
from apcd.tools.execute.measured import summarise
from apcd.tools.execute.plan_file import as_run
from apcd.tools.interop.keys import unhonoured
from apcd.tools.interop.sequence_agent.hardware import PS_PER_S, Hardware, Qubit

MAX_ATTEMPTS_PER_PAIR = 50_000
"""SeQUeNCe simulates every photon, so a hopeless plan would otherwise run for ever."""

_HANDSHAKE_CROSSINGS = 3  # Negotiate, acknowledge, then half for the photon and half for the herald.

# SeQUeNCe orders the weights (I, Z, X, Y), and its DEJMPS always rotates about x. These reorderings
# are the local gates that, followed by that rotation, amount to the one that the plan names.
_BEFORE_DEJMPS = {"x": [0, 1, 2, 3], "none": [0, 3, 2, 1], "y": [0, 3, 1, 2]}
_TO_APCD_ORDER = [0, 2, 3, 1]

_HONOURED = {"link": {"p1", "p2", "p_meas", "memory_qubits", "duty"}, "node": {"p1", "p2", "p_meas"}}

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
    if reason := objection(route, steps):
        raise InputError(reason)
    if down := [link.name for link in route.links if not link.up]:
        raise InputError(f"link {down[0]!r} is down")
    run = _Run(route, steps, as_run(options or PlannerOptions()), seed, stop or threading.Event())
    states, seconds = run.deliver(pairs)
    measured = summarise(states[:, _TO_APCD_ORDER], seconds, math.prod(link.duty for link in route.links))
    assert measured.bell
    return Delivered(
        pairs, measured.fidelity, measured.fidelity_se, measured.rate_hz, measured.rate_hz_se, measured.bell
    )


def objection(route: Route, steps: Sequence[Step]) -> str | None:
    """Why SeQUeNCe cannot run the steps on this hardware, if it cannot."""
    if clicking := [link.name for link in route.links if link.alpha]:
        return f"SeQUeNCe has no single-click link, and {clicking[0]!r} has alpha"
    for part, key in unhonoured(route.links, _HONOURED):
        return f"the SeQUeNCe agent cannot honour {key}, which {part.table} {part.name!r} has"
    if any(len(step.inputs) > 2 for step in steps):
        return 'SeQUeNCe has no double selection: take "double" out of protocols in [planner]'
    tree = route.tree(steps)
    if tree.streams or max(tree.modes.values()) > 1:
        return "the SeQUeNCe agent makes one pair at a time, in one mode"
    for link in route.links:
        if (qubits := tree.link_needs[link.name]) > link.memory_qubits:
            return (
                f"the plan needs {qubits} qubits at each end of {link.name!r}, which has {link.memory_qubits}"
            )
        if link.state[0] < 0.5:
            return f"SeQUeNCe makes no pairs of fidelity below 0.5, and {link.name!r} has {link.state[0]:.4g}"
    return None


class _Run:
    """Every try at a step has a scope that owns its qubits. A pair that it delivers moves to its parent's
    scope, and the rest are released, also when a cut-off further up cancels it."""

    def __init__(
        self,
        route: Route,
        steps: Sequence[Step],
        options: PlannerOptions,
        seed: int | None,
        stop: threading.Event,
    ) -> None:
        hops = [link.hop for link in route.links]
        self._tree = Tree.timed(route.nodes, steps, hops, [0.0] * len(route.nodes))
        self._links, self._options, self._stop = route.links, options, stop
        self._hardware = Hardware(route, self._tree.link_needs, seed)
        self._timeline = self._hardware.timeline
        self._names = map(str, count())
        self._attempts = self._too_noisy = 0
        for branch in self._tree.branches:
            self._hardware.connect(branch.start, branch.end)

    def deliver(self, pairs: int) -> tuple[Floats, Floats]:
        """Each pair's Bell weights in SeQUeNCe's order, and the time that it took."""
        with closing(Scope(self._hardware.scheduler)) as scope:
            delivered = scope.spawn(self._deliver(pairs, scope))
            # SeQUeNCe never ages a pair that was made at time 0, so the run begins a moment later.
            self._hardware.set_after(1 / PS_PER_S, Signal(), True)
            self._timeline.run()
        return delivered.value

    async def _deliver(self, pairs: int, scope: Scope) -> tuple[Floats, Floats]:
        states, times = [], [self._timeline.now()]
        for _ in range(pairs):
            self._attempts = self._too_noisy = 0
            with closing(scope.inner()) as held:
                states.append(self._state(await self._make(self._tree.root, held)).tolist())
            times.append(self._timeline.now())
        self._timeline.stop()
        return np.array(states), np.diff(np.array(times, dtype=float)) / PS_PER_S

    async def _make(self, branch: Branch, parent: Scope) -> Pair:
        step, pair = branch.step, None
        while pair is None:
            scope = parent.inner()
            if isinstance(step, Generate):
                pair = await self._generate(branch, scope)
            elif inputs := await self._inputs(branch, scope):
                pair = await (
                    self._purify(branch, step, *inputs)
                    if isinstance(step, Purify)
                    else self._swap(branch, *inputs)
                )
            for qubit in pair or ():
                scope.disown(qubit.memory)
                self._hold(qubit, parent)
            scope.close()
        return pair

    async def _inputs(self, branch: Branch, scope: Scope) -> list[Pair] | None:
        """In the order in which the step names them. None, once all have heard, if the cut-off passes."""
        step, first_made, both_made = branch.step, Signal[bool](), Signal[bool]()

        async def make(source: Branch) -> Pair:
            pair = await self._make(source, scope)
            (both_made if first_made.done else first_made).set(True)
            return pair

        made = [scope.spawn(make(branch.inputs[0]))]
        if not (isinstance(step, Swap) and step.order == "together"):
            await first_made
        made.append(scope.spawn(make(branch.inputs[1])))
        await first_made
        if step.cutoff_s is not None:
            self._hardware.set_after(step.cutoff_s, both_made, False)
        if await both_made:
            return [each.value for each in (made if branch.inputs[0].index == step.inputs[0] else made[::-1])]
        scope.close()
        await self._hardware.sleep(branch.herald_s)
        return None

    def _hold(self, qubit: Qubit, scope: Scope) -> Qubit:
        scope.own(qubit.memory, partial(self._hardware.release, qubit))
        return qubit

    async def _generate(self, branch: Branch, scope: Scope) -> Pair | None:
        self._count_attempt()
        left, right = (self._hold(free.pop(), scope) for free in self._hardware.free[branch.start])
        await self._hardware.sleep(branch.hop.attempt_s - _HANDSHAKE_CROSSINGS * branch.hop.light_s)

        fidelity, *errors = self._links[branch.start].state
        shares = [error / sum(errors) for error in errors] if any(errors) else None
        middle = self._hardware.middles[branch.start].name
        ends = [
            SingleHeraldedA(
                own.router, next(self._names), middle, far.router.name, own.memory, fidelity, shares
            )
            for own, far in ((left, right), (right, left))
        ]
        _introduce(*ends)
        return await self._outcome(ends, (left, right))

    async def _purify(self, branch: Branch, step: Purify, keep: Pair, sacrifice: Pair) -> Pair | None:
        if any(qubit.memory.fidelity <= 0.5 for qubit in (*keep, *sacrifice)):
            self._too_noisy += 1  # SeQUeNCe does not purify such a pair, so the round counts as failed.
            return None

        if step.protocol == "dejmps":
            for pair in (keep, sacrifice):
                self._set_state(pair, self._state(pair)[_BEFORE_DEJMPS[step.rotation]])
        protocol = DEJMPS_BDS if step.protocol == "dejmps" else BBPSSW_BDS
        ends = [
            protocol(kept.router, next(self._names), kept.memory, measured.memory)
            for kept, measured in zip(keep, sacrifice, strict=True)
        ]
        links = (self._links[branch.start].at(branch.left), self._links[branch.end - 1].at(branch.right))
        reliabilities, gate_s = _gates(links, step.circuit.cost(self._options.purify_gates))
        is_circuit = self._options.circuit_noise
        if is_circuit:
            for pair in (keep, sacrifice) if step.circuit.gates.turn != NO_TURN else ():
                self._depolarize(pair, math.prod(1 - 4 * link.p1 / 3 for link in links))
            for qubit, link in zip(keep, links, strict=True):
                _set_noise(qubit.router, 1 - 16 * link.p2 / 15, link.p_meas)
        _introduce(*ends)
        purified = await self._outcome(ends, keep)
        if purified and not is_circuit:
            self._depolarize(keep, math.prod(reliabilities))
        await self._hardware.sleep(gate_s)
        return purified

    async def _swap(self, branch: Branch, left: Pair, right: Pair) -> Pair | None:
        (far_left, near_left), (near_right, far_right), middle = left, right, branch.middle
        links = [link.at(self._tree.nodes[middle]) for link in self._links[middle - 1 : middle + 1]]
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
        swapped = await self._outcome([*ends, swapper], pair)
        await self._hardware.sleep(gate_s)
        return swapped

    async def _outcome(self, protocols: list[Any], pair: Pair) -> Pair | None:
        """Start the protocols now, in this order, and wait until both ends know whether they hold a pair.

        In a purification the node whose name sorts last overwrites the state, so it must start last.
        """
        reports = [self._hardware.report(qubit) for qubit in pair]
        for protocol in protocols:
            self._hardware.install(protocol)
            protocol.start()
        for protocol in protocols:
            _set_noise(protocol.owner)  # SeQUeNCe would apply it to the node's other steps too.
        return pair if all([await report for report in reports]) else None

    def _state(self, pair: Pair) -> Any:
        pair[0].memory.bds_decohere()
        return pair[1].memory.get_bds_state()

    def _set_state(self, pair: Pair, weights: Any) -> None:
        self._timeline.quantum_manager.set([qubit.memory.qstate_key for qubit in pair], weights)

    def _depolarize(self, pair: Pair, kept_share: float) -> None:
        self._set_state(pair, kept_share * self._state(pair) + (1 - kept_share) / 4)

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


def _gates(links: Sequence[Link], counts: GateCounts) -> tuple[list[float], float]:
    """The reliability of these gates on each link's hardware, and the time that the slowest takes."""
    reliabilities = [gate_reliability(link.p1, link.p2, link.p_meas, counts) for link in links]
    seconds = max(
        counts[0] * link.t_1q_s + counts[1] * link.t_2q_s + counts[2] * link.t_meas_s for link in links
    )
    return reliabilities, seconds
