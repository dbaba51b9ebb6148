"""Executing a plan on the virtual testbed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import structs

from apcd.config import Config
from apcd.core.models.ghz.model import GHZModel
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.model import Links
from apcd.core.models.registry import path_model
from apcd.core.models.requests import AnyRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.routing.bookings import length
from apcd.errors import InputError
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.runtime.device import Device
from apcd.tools.execute.executor import Advance, Executor
from apcd.tools.execute.measured import Measured, summarise
from apcd.tools.execute.plan_file import check_runnable
from apcd.tools.testbed.device import FUSION_GATES, VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.network import VirtualNetwork
from apcd.tools.testbed.witness import Seen, Witness, check_parties, misreading

_PATIENCE = 100
"""In predicted times to a pair. A plan that works never waits so long by chance."""


class Testbed(Executor):
    """``hardware`` is what the devices really are, if that is not what the config says."""

    usual_pairs = 2000  # They give the rate to about 2%.
    raw_pairs_per_s = 3000
    most_unasked, most_raw_pairs = 3e5, 1e9  # Two minutes, and four days.

    def __init__(self, config: Config, hardware: Network | None = None) -> None:
        super().__init__(config)
        self._hardware = hardware

    def prepare(self, plan: Plan | GHZPlan, pairs: int | None) -> tuple[Plan | GHZPlan, float]:
        network = self.config.network
        plan = on_real_circuits(plan, self.requests[plan.path], network, network.links, self.config.planner)
        return plan, plan.predicted.raw_pairs

    def run(self, plan: Plan | GHZPlan, pairs: int, seed: int, advance: Advance) -> Measured:
        config, hardware, request = self.config, self._hardware, self.requests[plan.path]
        if hardware and isinstance(plan, Plan):
            check_runnable(hardware.route(plan.nodes), plan.steps, PlannerOptions())
        fusion_gates = request.fusion_gates if isinstance(request, GHZRequest) else FUSION_GATES
        device = partial(VirtualDevice, swap_gates=config.planner.swap_gates, fusion_gates=fusion_gates)
        return execute(plan, config.network, hardware, pairs=pairs, seed=seed, device=device, advance=advance)


def on_real_circuits(
    plan: Plan | GHZPlan, request: AnyRequest, network: Network, links: Links, options: PlannerOptions
) -> Plan | GHZPlan:
    """The plan as devices run it on these values, whichever model chose the steps."""
    options = structs.replace(options, model="operational", gate_noise="circuit")
    routes = [network.route(arm.nodes).with_values(links) for arm in plan.arms]
    if isinstance(plan, Plan):
        predicted = path_model(routes[0], plan.steps, options).predict(routes[0].links, plan.target_fidelity)
        return structs.replace(plan, predicted=predicted, share=1.0)
    assert isinstance(request, GHZRequest)
    return GHZModel(request, routes, options, plan.steps).plan(links)


def execute(
    plan: Plan | GHZPlan,
    network: Network,
    hardware: Network | None = None,
    *,
    pairs: int,
    seed: int,
    device: Callable[[Lab, str], Device] = VirtualDevice,
    advance: Advance = lambda pairs: None,
) -> Measured:
    """The plan has its links to itself. It was made for ``network``, and runs on ``hardware``."""
    hardware = hardware or network
    links = [hardware.link(name) for name in plan.links]
    for link in links:
        if set(link.nodes) != set(network.link(link.name).nodes):
            raise InputError(f"the hardware's link {link.name!r} joins other nodes than the config's")
        if not link.up:
            raise InputError(f"link {link.name!r} is down")
    testbed = VirtualNetwork(hardware, seed=seed, device=device)
    turns = testbed.start_alone(plan, network)
    check_parties(testbed.lab, plan.parties)
    seen: list[Seen] = []
    Witness(testbed, plan.path, plan.parties, seen.append, partial(misreading, links))
    patience_s = 1.0 + _PATIENCE * (plan.predicted.makespan_s or 0.0)
    if turns:
        patience_s = turns.cycle_s * (2.0 + patience_s / (length(turns.slots) or math.inf))
    # The first pair only starts the clock, since the nodes had to find each other before it.
    while (before := len(seen)) <= pairs:
        testbed.clock.run(testbed.clock.now + patience_s, lambda: len(seen) > before)
        for name, node in testbed.nodes.items():
            if node.machine.fault:
                raise InputError(f"node {name!r} stopped: {node.machine.fault}")
        for why in testbed.lab.crowding.found.values():
            raise InputError(why)
        if len(seen) == before:
            raise InputError(f"the plan delivered nothing in {patience_s:.3g} s of virtual time")
        advance(len(seen) - max(before, 1))
    del seen[pairs + 1 :]
    states = np.array([each.bell or (each.fidelity,) for each in seen[1:]])
    times, duty = np.array([each.time for each in seen]), math.prod(link.duty for link in links)
    if turns:  # Time counts within the turns, or a short run would depend on where in the cycle it ends.
        (cycles, into), own_s = np.divmod(times, turns.cycle_s), length(turns.slots)
        times = cycles * own_s + sum(np.clip(into, start, end) - start for start, end in turns.slots)
        duty *= own_s / turns.cycle_s
    measured = summarise(states, np.diff(times), duty, streamed=plan.streams)
    return structs.replace(measured, raw_pairs=testbed.lab.raw_pairs / len(seen))
