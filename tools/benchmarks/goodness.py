"""Each pair's expected fidelity, against the testbed's true states. The hardware is synthetic."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean, stdev
from typing import Any, NamedTuple

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.runtime.device import BellState, Qubit
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.faults import given_plan
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Seen, Witness

_USUAL: dict[str, Any] = {
    "f0": 0.97,
    "length_km": 20.0,
    "attempt_s": 1e-3,
    "p1": 0.002,
    "p2": 0.01,
    "p_meas": 0.005,
}
_BINS = 3  # Of equal size. Each needs 10,000 pairs to show its mean to 0.005.
_CALIBRATES, _CALIBRATION_S = 0.4, 0.08  # So often, that the pairs which it spoils fill a bin.


class Case(NamedTuple):
    nodes: str
    steps: tuple[Step, ...]
    links: dict[str, Any]
    node: dict[str, Any] = {}  # noqa: RUF012
    device: type[VirtualDevice] = VirtualDevice

    def network(self) -> Network:

        links = [Link(name=a + b, nodes=(a, b), **_USUAL | self.links) for a, b in pairwise(self.nodes)]
        return Network(links, [Node(name=name, **self.node) for name in self.nodes])


class _Calibrating(VirtualDevice):
    async def bell_measure(self, left: Qubit, right: Qubit) -> BellState | None:
        await self._sleep(_CALIBRATION_S * (self._lab.random.random() < _CALIBRATES))
        return await super().bell_measure(left, right)


_SWAP = Swap(node="b", left=0, right=1)
_STREAMS = [Generate(name, qubits=(3, 3)) for name in ("ab", "bc", "cd")]
CASES = {
    "a round after a swap": Case(
        "abc",
        (Generate("ab"), Generate("bc"), _SWAP, Purify(keep=2, sacrifice=2)),
        {"t2_s": 0.15, "t_2q_s": 2e-4},
        {"memory_attempts": 300, "p_store": 0.01},
    ),
    "a stream": Case(
        "abcd",
        (*_STREAMS, Swap(node="b", left=0, right=1), Swap(node="c", left=3, right=2, asap=True)),
        {"t2_s": 0.1, "memory_noise": "depolarizing"},
        {"p_store": 0.005},
    ),
    "a stream with rounds": Case("ab", (_STREAMS[0], Purify(keep=0, sacrifice=0)), {"t2_s": 0.03, "f0": 0.9}),
    "single-click links": Case(
        "abc",
        (
            Generate("ab", alpha=0.3),
            Purify(protocol="epl", keep=0, sacrifice=0),
            Generate("bc", alpha=0.1),
            Swap(node="b", left=1, right=2, order="left_first"),
        ),
        {"alpha": (0.05, 0.4), "efficiency": 0.5, "p_dark": 0.002, "t2_s": 0.1},
        {"decay_exponent": 2.0},
    ),
    "a node that calibrates": Case(
        "abc", (Generate("ab"), Generate("bc"), _SWAP), {"t2_s": 0.2}, {}, _Calibrating
    ),
}


def sample(case: Case, pairs: int, seed: int) -> list[Seen]:
    network, seen, ends = case.network(), list[Seen](), (case.nodes[0], case.nodes[-1])
    testbed = VirtualNetwork(network, seed=seed, device=case.device)
    testbed.start(orders(given_plan("path", list(case.nodes), case.steps, 1.0), network))
    Witness(testbed, "path", ends, seen.append)
    testbed.clock.run(float(pairs), lambda: len(seen) >= pairs)
    return seen


def bins(seen: Sequence[Seen]) -> Iterator[tuple[float, float, float]]:
    """For each end and bin: the mean claim, the truth, and that one's standard error."""
    for end in range(2):
        ranked = sorted((each.expected[end] or 0.0, index, each.fidelity) for index, each in enumerate(seen))
        for part in range(_BINS):
            claims, _, truths = zip(
                *ranked[part * len(seen) // _BINS : (part + 1) * len(seen) // _BINS], strict=True
            )
            yield fmean(claims), fmean(truths), stdev(truths) / math.sqrt(len(truths))


def figures(quick: bool) -> Iterator[Figure]:
    for name, case in CASES.items():
        found = list(bins(sample(case, 3000 if quick else 60_000, seed=1)))
        claim, truth, error = max(found, key=lambda each: abs(each[0] - each[1]))
        yield Figure(
            f"pair.fidelity against the truth, {name}",
            f"off by {abs(claim - truth):.4f} at worst, in bins {min(found)[0]:.2f} to {max(found)[0]:.2f}",
            f"standard error {error:.4f}",
        )
