"""A plan and its route's times, as the node runtime needs them."""

from collections.abc import Mapping

import msgspec

from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import end_of
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import GateCounts
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.noise import EndNoise, LinkNoise, Noise
from apcd.protocol.plans.program import Chain, Program
from apcd.protocol.plans.tree import Hop

_USUAL = PlannerOptions()
_NEGLIGIBLE = 0.05  # Of a round or a cut-off. A wait that is wrong by less costs at most as much rate.


class Times(msgspec.Struct, frozen=True):
    """All that a program takes from the config and from telemetry."""

    hops: dict[str, Hop]
    store_s: dict[str, float]
    """By node."""

    def will_do_for(self, new: "Times", plan: AnyPlan) -> bool:
        """Other times restart the nodes, and timed ones jitter. So they must matter to the plan."""
        cutoffs = (step.cutoff_s for arm in plan.arms for step in arm.steps if step.cutoff_s)
        slack_s = _NEGLIGIBLE * min((plan.predicted.makespan_s or 0.0, *cutoffs))
        moves = [self.store_s.get(node, 0.0) - new.store_s.get(node, 0.0) for node in plan.nodes]
        moves += [self.hops[name].attempt_s - hop.attempt_s for name, hop in new.hops.items()]
        is_as_far = all(self.hops[name].light_s == hop.light_s for name, hop in new.hops.items())
        return is_as_far and max(map(abs, moves)) <= slack_s


def times_of(plan: AnyPlan | None, links: Mapping[str, Link]) -> Times | None:
    """None for a plan that makes no pairs of qubits, or that has lost a link to a new config."""
    if not (plan and plan.arms and plan.steps and all(name in links for name in plan.links)):
        return None
    route = [links[name] for name in plan.links]
    store_s = {end.name: end.t_store_s for link in route for end in link.ends if end and end.t_store_s}
    return Times({link.name: link.hop for link in route}, store_s)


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
            ends={name: _end_noise(link, name, options) for name in link.nodes},
        )
        for link in route
        if node in (None, *link.nodes) or (node in plan.parties and set(link.nodes) & set(plan.parties))
    }
    explained = plan.predicted.fidelity - lack - 0.25
    return Noise(links=needed, scale=max(1.0 + lack / explained, 0.0) if explained > 0.0 else 1.0)


def _end_noise(link: Link, name: str, options: PlannerOptions) -> EndNoise:
    """Gate by gate, as the runtime runs them, whichever law of gate noise chose the plan."""
    end, own, node = end_of(link, name, options), link.at(name), link.node(name)

    def kept(counts: GateCounts) -> float:
        return maps.gate_reliability(own.p1, own.p2, own.p_meas, counts)

    return EndNoise(
        parity_hz=end.parity_hz,
        phase_hz=end.phase_hz,
        decay_exponent=end.decay_exponent,
        decay_per_attempt=end.decay_per_attempt if end.node_qubits else 0.0,
        store_kept=end.store_kept if end.node_qubits else 1.0,
        turn_kept=kept((1, 0, 0)),
        cnot_kept=kept((0, 1, 0)),
        p_meas=own.p_meas,
        swap_kept=kept((options.swap_gates[0], 1, 0)),
        round_s=end.gates.round_s,
        swap_s=end.gates.swap_s,
        delay_s=node.delay_s if node else 0.0,
        relax_hz=end.relax_hz,
        skew=own.misreads[0] - own.p_meas,
        store_errors=end.store_errors if end.node_qubits else maps.PERFECT,  # type: ignore[arg-type]
        store_turns=bool(end.store_turns),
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
