"""A plan and its route's times, as the node runtime needs them."""

from collections.abc import Mapping

import msgspec

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import GateCounts
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.noise import EndNoise, LinkNoise, Noise
from apcd.protocol.plans.program import Chain, Program
from apcd.protocol.plans.tree import Hop

_USUAL = PlannerOptions()


class Times(msgspec.Struct, frozen=True):
    """All that a program takes from the config and from telemetry."""

    hops: dict[str, Hop]
    store_s: dict[str, float]
    """By node."""


def times_of(plan: AnyPlan | None, links: Mapping[str, Link]) -> Times | None:
    """None for a plan that makes no pairs of qubits, or that has lost a link to a new config."""
    if not (plan and plan.arms and plan.steps and all(name in links for name in plan.links)):
        return None
    route = [links[name] for name in plan.links]
    hops = (
        Hop(link=one.name, light_s=one.length_km / FIBRE_KM_PER_S, attempt_s=one.attempt_time_s)
        for one in route
    )
    store_s = {end.name: end.t_store_s for link in route for end in link.ends if end and end.t_store_s}
    return Times({hop.link: hop for hop in hops}, store_s)


def program_of(
    plan: AnyPlan, links: Mapping[str, Link], options: PlannerOptions = _USUAL, lack: float = 0.0
) -> Program | None:
    program = timed_program(plan, times_of(plan, links), plan.predicted.makespan_s)
    return program and msgspec.structs.replace(program, noise=noise_of(plan, links, options, lack))


def noise_of(
    plan: AnyPlan, links: Mapping[str, Link], options: PlannerOptions, lack: float, node: str | None = None
) -> Noise | None:
    """What ``node`` needs, or all. ``lack`` is the part of its fidelity that ``links`` do not explain."""
    if plan.kind != "path" or not plan.steps or not all(name in links for name in plan.links):
        return None
    route = [links[name] for name in plan.links]
    needed = {
        link.name: LinkNoise(
            state=link.state,
            transmission=link.transmission,
            p_dark=link.p_dark,
            phase_locked=link.phase_locked,
            ends={
                name: _end_noise(link.at(name), link.node(name) or Node(name=name), options)
                for name in link.nodes
            },
        )
        for link in route
        if node in (None, *link.nodes) or (node in plan.parties and set(link.nodes) & set(plan.parties))
    }
    explained = plan.predicted.fidelity - lack - 0.25
    return Noise(links=needed, scale=max(1.0 + lack / explained, 0.0) if explained > 0.0 else 1.0)


def _end_noise(link: Link, node: Node, options: PlannerOptions) -> EndNoise:
    """Gate by gate, as the runtime runs them, whichever law of gate noise chose the plan."""

    def kept(counts: GateCounts) -> float:
        return maps.gate_reliability(link.p1, link.p2, link.p_meas, counts)

    def seconds(counts: GateCounts) -> float:
        return counts[0] * link.t_1q_s + counts[1] * link.t_2q_s + counts[2] * link.t_meas_s

    holds, dephases = node.memory_qubits != 0, options.memory_noise_of(link) == "dephasing"
    parity_hz, phase_hz = maps.qubit_decay_hz(link.t2_s, dephases, node.decay_exponent)
    return EndNoise(
        parity_hz=holds * parity_hz,
        phase_hz=holds * phase_hz,
        decay_exponent=node.decay_exponent,
        decay_per_attempt=holds / node.memory_attempts,
        store_kept=max(1.0 - holds * 4.0 * node.p_store / 3.0, 0.0),
        turn_kept=kept((1, 0, 0)),
        cnot_kept=kept((0, 1, 0)),
        p_meas=link.p_meas,
        swap_kept=kept((options.swap_gates[0], 1, 0)),
        round_s=seconds(options.purify_gates),
        swap_s=seconds(options.swap_gates),
        delay_s=node.delay_s,
    )


def timed_program(plan: AnyPlan | None, times: Times | None, makespan_s: float | None) -> Program | None:
    if times is None or plan is None:
        return None
    chains = (
        Chain(
            nodes=arm.nodes,
            hops=tuple(times.hops[name] for name in arm.tree.links),
            store_s=tuple(times.store_s.get(node, 0.0) for node in arm.nodes),
            steps=arm.steps,
            after=arm.after,
        )
        for arm in plan.arms
    )
    return Program(chains=tuple(chains), makespan_s=makespan_s)
