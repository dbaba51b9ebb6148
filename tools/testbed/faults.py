"""Seeded schedules of faults, and what must hold through them.

The hardware is noiseless, so any delivered pair that is not exactly Φ+ is the runtime's mistake.
"""

import random
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, get_args

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.protocol.plans.circuits import Protocol, Rotation, circuit_named
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.steps import Generate, Order, Purify, Step, Swap, Take
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire.messages import Instruction
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Seen, Witness

_SETTINGS = NodeSettings(test_fraction=0.2, link_test_fraction=0.1, silence_s=0.04)
_PROTOCOLS: tuple[Protocol, ...] = ("dejmps", "bbpssw")
_STORM_S = 0.12  # Three silences, so that a late message can outlast its run.
_RECOVERY_S = 5.0  # With less, a slow plan would pass for one that hangs.


class UnreliableNetwork(VirtualNetwork):
    """Each message is lost, made late and repeated with these chances."""

    lost = late = repeated = 0.0
    latest_s = 0.0

    def carry(self, peer: str, body: bytes, delay_s: float) -> None:
        draw = self.random.random
        for _ in range(0 if draw() < self.lost else 2 if draw() < self.repeated else 1):
            extra_s = self.latest_s * draw() ** 2 if draw() < self.late else 0.0
            super().carry(peer, body, delay_s + extra_s)


def random_steps(choose: random.Random, nodes: list[str], rounds: int = 2) -> tuple[Step, ...]:
    """Any kind of step on links named ``LEFT-RIGHT``, at most ``rounds`` purifications deep."""
    steps: list[Step] = []

    def cut_off(span: int, *awaited: int) -> float | None:
        """A raw pair often misses it, which is when names matter. More would make the plan hopeless."""
        is_raw = all(isinstance(steps[index], Generate) for index in awaited)
        return choose.choice((4e-4, 1e-3) if is_raw else (None, 0.006 * span))

    def add(first: int, last: int, rounds: int) -> int:
        if rounds and choose.random() < 0.3:
            keep, sacrifice = add(first, last, rounds - 1), add(first, last, 0)
            protocol, rotation = choose.choice(_PROTOCOLS), choose.choice(get_args(Rotation))
            step: Step = Purify(
                keep=keep,
                sacrifice=sacrifice,
                protocol=protocol,
                rotation=rotation,
                cutoff_s=cut_off(last - first, sacrifice),
            )
            if rotation != "none" and choose.random() < 0.4:
                double, longer_s = circuit_named("double", rotation), step.cutoff_s and 2 * step.cutoff_s
                step = Purify.of(double, keep, sacrifice, sacrifice, cutoff_s=longer_s)
        elif last == first + 1:
            step = Generate(f"{nodes[first]}-{nodes[last]}")
        else:
            middle = choose.randrange(first + 1, last)
            left, right = add(first, middle, rounds), add(middle, last, rounds)
            order = choose.choice(get_args(Order))
            step = Swap(
                node=nodes[middle],
                left=left,
                right=right,
                cutoff_s=cut_off(last - first, left, right),
                order=order,
            )
        steps.append(step)
        return len(steps) - 1

    add(0, len(nodes) - 1, rounds)
    return tuple(steps)


def random_stream(choose: random.Random, nodes: Sequence[str], links: Sequence[str]) -> tuple[Step, ...]:
    """Any of a stream's rules, with up to 3 modes, and the fewest qubits that it can have or up to 2 more."""
    steps: list[Step] = []

    def add(first: int, last: int, left: int, right: int, is_purified: bool) -> int:
        """``left`` and ``right`` count the rounds that each end has before it."""
        rounds = int(choose.random() < 0.3)
        left, right, is_purified = left + rounds, right + rounds, is_purified or rounds > 0
        if last == first + 1:
            qubits = (left + choose.randint(1, 3), right + choose.randint(1, 3))
            steps.append(Generate(links[first], modes=choose.randint(1, 3), qubits=qubits))
        else:
            middle, cutoff_s = choose.randrange(first + 1, last), choose.choice((None, 2e-3 * (last - first)))
            one, other = add(first, middle, left, 0, is_purified), add(middle, last, 0, right, is_purified)
            take: Take = choose.choice(get_args(Take)) if cutoff_s and not is_purified else "oldest"
            asap = choose.random() < 0.5
            steps.append(
                Swap(node=nodes[middle], left=one, right=other, cutoff_s=cutoff_s, asap=asap, take=take)
            )
        if rounds:
            protocol, rotation = choose.choice(_PROTOCOLS), choose.choice(get_args(Rotation))
            steps.append(
                Purify(keep=len(steps) - 1, sacrifice=len(steps) - 1, protocol=protocol, rotation=rotation)
            )
        return len(steps) - 1

    add(0, len(links), 0, 0, False)
    return tuple(steps)


def given_plan(path: str, nodes: list[str], steps: tuple[Step, ...], makespan_s: float) -> Plan:
    """With no more of a prediction than the nodes need."""
    predicted = Prediction(
        fidelity=1.0,
        rate_hz=1 / makespan_s,
        goodput_hz=1 / makespan_s,
        makespan_s=makespan_s,
        success_probability=1.0,
        raw_pairs=1.0,
        bell=(1.0, 0.0, 0.0, 0.0),
    )
    return Plan(
        path=path,
        model="operational",
        feasible=True,
        reason=None,
        target_fidelity=0.5,
        nodes=tuple(nodes),
        steps=steps,
        predicted=predicted,
    )


class Schedule:
    def __init__(self, seed: int, *, streams: bool = False) -> None:
        self._streams = streams
        self._random = choose = random.Random(seed)
        self._nodes = list("abcde"[: choose.randint(2, 5)])
        values: dict[str, Any] = {
            "efficiency": 0.4,
            "attempt_s": 3e-4,
            "f0": 1.0,
            "p_bsm": 0.9,
            "t_2q_s": 1e-4,
            "modes": 3,
        }
        self._hardware = Network(
            (
                Link(name=f"{a}-{b}", nodes=(a, b), length_km=choose.uniform(0, 30), loss_db=0, **values)
                for a, b in pairwise(self._nodes)
            ),
            (Node(name=name, t_store_s=choose.choice((0, 2e-4))) for name in self._nodes),
        )
        self._network = network = UnreliableNetwork(self._hardware, seed=seed, settings=_SETTINGS)
        self._seen: list[Seen] = []
        ends, slowest_s = (self._nodes[0], self._nodes[-1]), choose.choice((0, 0.004))
        self._witness = Witness(
            network, "p", ends, self._seen.append, busy_s=lambda _: slowest_s * choose.random() ** 2
        )
        self._version = 0
        self._orders: dict[str, Instruction] = {}
        self._down: set[str] = set()
        self.events: Counter[str] = Counter()

    def run(self) -> list[str]:
        """What went wrong."""
        network, choose, clock = self._network, self._random, self._network.clock
        self._change()
        network.lost = choose.choice((0, 0, 0.01, 0.1))
        network.late, network.repeated = choose.choice((0.05, 0.5)), choose.choice((0, 0.1))
        # The short delay goes unnoticed, so the run goes on with its nodes out of step.
        network.latest_s = choose.choice((_SETTINGS.beat_s / 2, _STORM_S))
        for _ in range(choose.randint(1, 4)):
            clock.call_at(choose.uniform(0, _STORM_S), choose.choice((self._change, self._kill)))
        clock.run(_STORM_S)
        network.lost = network.late = network.repeated = 0.0
        clock.run(_STORM_S + _SETTINGS.silence_s)
        wanted = len(self._seen) + 2
        clock.run(clock.now + _RECOVERY_S, lambda: len(self._seen) >= wanted)
        self.events["pairs"] = len(self._seen)

        wrong = [f"pair {seen.name} is not Φ+" for seen in self._seen if seen.fidelity != 1]
        wrong += ["the path hangs"] * (len(self._seen) < wanted)
        # Only the leader is told to stop, and it is not heard: the others must let go by themselves.
        network.lost = 1.0
        leader = network.node(self._nodes[0])
        leader.do(partial(leader.machine.stop, "p"))
        clock.run(clock.now + _STORM_S + 2 * _SETTINGS.silence_s)
        for name, node in network.nodes.items():
            if node.machine.fault:
                wrong.append(f"node {name}: {node.machine.fault}")
            if network.lab.qubits[name] or network.lab.asking(name) or node.machine.qubits.held:
                wrong.append(f"node {name} leaks a qubit")
        return wrong

    def _change(self) -> None:
        """Each node hears at a time of its own, which is harsher than the daemon's switch through a gap."""
        self.events["changes"] += 1
        self._version += 1
        if self._streams:
            steps = random_stream(self._random, self._nodes, list(self._hardware.links))
        else:
            steps = random_steps(self._random, self._nodes)
        plan = given_plan("p", self._nodes, steps, 0.02)
        self._orders = {part.node: part for part in orders(plan, self._hardware, self._version)}
        for name in self._nodes:
            self._soon(partial(self._follow, name))

    def _follow(self, name: str) -> None:
        if name not in self._down:
            node = self._network.node(name)
            node.do(partial(node.machine.stop, "p"))
            self._network.start([self._orders[name]])

    def _kill(self) -> None:
        if (name := self._random.choice(self._nodes)) not in self._down:
            self.events["kills"] += 1
            self._network.node(name)
            self._network.kill(name)
            self._down.add(name)
            self._soon(partial(self._revive, name))

    def _revive(self, name: str) -> None:
        self._down.remove(name)
        if name in (self._nodes[0], self._nodes[-1]):
            self._witness.attach(name)
        self._follow(name)

    def _soon(self, action: partial[None]) -> None:
        clock = self._network.clock
        clock.call_at(clock.now + _SETTINGS.silence_s * self._random.random() ** 3, action)
