"""What a star delivers, given what each arm delivers.

Lanes of arms start together, and each pair waits and ages until the last is there. All pairs wait for the
same event, so their ageing is correlated, and the mean of the fused fidelity is not that of the mean waits.
It is averaged over the arms' times, for many candidates in one call. The paper's model ages each pair for
its mean wait instead, as it does on a path.

Times, costs and probabilities are carried as logarithms, since products over many arms would underflow.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.fusion import disturbed, fused_fidelity, stabiliser_pass
from apcd.core.models.ghz.pairs import Pairs
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.ghz.times import FINE, Lattice, arm_times
from apcd.core.network.link import FIBRE_KM_PER_S, Link, node_tables
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import decay_rates
from apcd.protocol.plans import maps


class Outcome(NamedTuple):
    """Each array has the shape (passes + 1, candidates)."""

    fidelity: Floats
    log_rate: Floats
    log_makespan: Floats
    log_success: Floats
    log_raw_pairs: Floats


class Star:
    """One star on one set of link values."""

    def __init__(
        self,
        request: GHZRequest,
        routes: Sequence[Route],
        after: Sequence[int | None],
        options: PlannerOptions,
    ) -> None:
        self.paper = options.model == "paper"
        if self.paper and options.generation_time == "sum":
            after = [None, *range(len(routes) - 1)]
        self.after = after
        self._parties = len(routes) + 1
        hub_links = [_as_at(route.links[0], route.nodes[0]) for route in routes]
        leaf_links = [_as_at(route.links[-1], route.nodes[-1]) for route in routes]
        duties = {link.name: link.duty for route in routes for link in route.links}
        self.log_duty = sum(map(math.log, duties.values()))
        hub_decay, leaf_decay = _decay_hz(hub_links, options), _decay_hz(leaf_links, options)
        self.pair_decay_hz = hub_decay + leaf_decay
        self._hub_decay_hz, self._leaf_decay_hz = hub_decay[:, 0], leaf_decay
        longest_km = max(sum(link.length_km for link in route.links) for route in routes)
        herald_s = (2.0 if self.paper else 1.0) * longest_km / FIBRE_KM_PER_S

        kept, merged = hub_links[0], hub_links[1:]
        gates = request.fusion_gates
        merge = _circuit_merge if options.circuit_noise else _lumped_merge
        merges = np.array([(1.0, 1.0, 0.0), *(merge(kept, link, gates) for link in merged)]).T[..., None]
        self._reliability, self._parity_lost = merges[:2], merges[2, ..., None]
        self.log_fusion = sum(math.log(min(kept.p_bsm, link.p_bsm)) for link in merged)
        self.fusion_s = sum(max(_gate_s(kept, gates), _gate_s(link, gates)) for link in merged)
        self.fusion_s += herald_s if merged else 0.0
        # The hub needs no message, so its qubit is handed over first. The slowest node starts the next round.
        tables = {} if self.paper else node_tables(link for route in routes for link in route.links)
        news_s = partial(_news_s, tables, hub := routes[0].nodes[0])
        self._hub_s = self.fusion_s
        self._leaf_s = self.fusion_s + np.array([[news_s(route.nodes[-1:])] for route in routes])
        self.fusion_s += news_s({node for route in routes for node in route.nodes} - {hub})
        # An arm that follows another waits until its own inner nodes are told.
        self._lag_s = [
            0.0 if earlier is None else news_s(set(route.nodes[1:-1]) - set(routes[earlier].nodes))
            for route, earlier in zip(routes, after, strict=True)
        ]

        self._misread = np.array(
            [max(a.p_meas, b.p_meas) for a, b in zip(hub_links, leaf_links, strict=True)]
        )
        check_s = max(link.t_2q_s + link.t_meas_s for link in hub_links + leaf_links) + herald_s
        self._checks_s = self._parties * check_s

    def evaluate(self, pairs: Pairs, passes: int, lattice: Lattice = FINE) -> Outcome:
        """The outcome of each candidate after 0, 1, ... ``passes`` passes. Only the paper has any."""
        fidelity, gather_s = self._gather_and_fuse(pairs, lattice)
        log_arms = pairs.log_success.sum(axis=0)
        log_retries = 0.0 if self.paper else -self.log_fusion
        log_time = np.log(gather_s + self.fusion_s) + log_retries
        log_gather_cost = np.log(pairs.raw_pairs.sum(axis=0))
        log_cost = log_gather_cost - self.log_fusion
        log_success = log_arms + self.log_fusion
        rows = [(fidelity, log_time, log_success, log_cost)]
        if passes:
            # The ZZ checks spend one pair of each arm, and the X check spends a second fused state.
            checks_right = np.maximum(pairs.fidelity - self._misread[:, None], 0.0).prod(axis=0)
            checks_right *= np.maximum(fidelity - self._misread.max(), 0.0)
            log_pass_time = np.logaddexp(np.log(gather_s + self._checks_s), log_time)
            log_pass_cost = np.logaddexp(log_gather_cost, log_cost)
            log_ancillas = log_arms + log_success
            # The ZZ checks cannot see what happens after them, so that ageing is not cleaned.
            state_s = np.exp(np.minimum(log_time, 500.0))  # Far short of overflow.
            before, after = self._unharmed(gather_s), self._unharmed(state_s + self._checks_s)
        for _ in range(passes):
            fidelity, success = stabiliser_pass(
                disturbed(fidelity, before, self._parties), checks_right, self._parties
            )
            fidelity = disturbed(fidelity, after, self._parties)
            log_pass = np.log(success)
            log_time = np.logaddexp(log_time, log_pass_time)
            log_cost = np.logaddexp(log_cost, log_pass_cost) - log_pass
            log_success = log_success + log_ancillas + log_pass
            rows.append((fidelity, log_time, log_success, log_cost))
        fidelity, log_time, log_success, log_cost = np.array(rows).swapaxes(0, 1)
        log_rate = self.log_duty + (log_success - log_time if self.paper else -log_time)
        return Outcome(fidelity, log_rate, log_time, log_success, log_cost)

    def finishing_times(self, arm_s: Floats) -> Floats:
        """When each arm is done, given how long each takes. The first axis runs over the arms."""
        done_s = arm_s.copy()
        for arm, earlier in enumerate(self.after):
            if earlier is not None:
                done_s[arm] += done_s[earlier] + self._lag_s[arm]
        return done_s

    def fuse(self, parity: Floats, phase: Floats, wait_s: Floats) -> Floats:
        """The fidelity fused from pairs that have waited so long. Shapes are (arms, candidates, points)."""
        surviving = self._reliability * np.exp(-self._leaf_decay_hz[..., None] * self._leaf_s)
        parity, phase = (
            correlation * kept[..., None] * np.exp(-decay_hz[:, None, None] * wait_s)
            for correlation, kept, decay_hz in zip(
                (parity, phase), surviving, self.pair_decay_hz, strict=True
            )
        )
        hub_kept = np.exp(-self._hub_decay_hz * self._hub_s)
        return fused_fidelity(parity - self._parity_lost, phase, *hub_kept)

    def _gather_and_fuse(self, pairs: Pairs, lattice: Lattice) -> tuple[Floats, Floats]:
        """The mean fidelity of the fused state, and the mean time until all pairs are there."""
        done_s = self.finishing_times(arm_times(pairs, lattice))
        last_s = done_s.max(axis=0)
        wait_s = last_s - done_s
        if self.paper:
            wait_s = wait_s.mean(axis=-1, keepdims=True)
        fidelity = self.fuse(pairs.parity[..., None], pairs.phase[..., None], wait_s)
        # Rounded, so that a lone raw pair meets a target equal to its f0.
        return fidelity.mean(axis=-1).round(13), last_s.mean(axis=-1)

    def _unharmed(self, seconds: Floats) -> Floats:
        """The fidelity of a perfect GHZ state after storage."""
        parity, phase = np.exp(-self._leaf_decay_hz[..., None] * seconds)
        return fused_fidelity(parity, phase, *np.exp(-self._hub_decay_hz[:, None] * seconds))


def _news_s(tables: Mapping[str, Node], hub: str, hearers: Iterable[str]) -> float:
    """The time beyond light's until all these have heard from the hub."""
    own, *others = (tables[name].delay_s if name in tables else 0.0 for name in (hub, *hearers))
    return own + max(others) if others else 0.0


def _as_at(link: Link, party: str) -> Link:
    """With the party's own gates and memory. One that measures each photon at once never ages."""
    node = link.node(party)
    if node and node.memory_qubits == 0:
        link = link.with_node(node.updated({"t1_s": math.inf, "t2_s": math.inf}))
    return link.at(party)


def _decay_hz(links: Sequence[Link], options: PlannerOptions) -> Floats:
    """Rows of the parity and phase rates of one qubit of each link."""
    return np.array([decay_rates(link, options)[:2] for link in links]).T


def _lumped_merge(kept: Link, merged: Link, gates: tuple[int, int, int]) -> tuple[float, float, float]:
    """The fractions that it keeps of an arm's parity and phase, and what it then takes off the parity."""
    reliability = min(maps.gate_reliability(link.p1, link.p2, link.p_meas, gates) for link in (kept, merged))
    return reliability, reliability, 0.0


def _circuit_merge(kept: Link, merged: Link, gates: tuple[int, int, int]) -> tuple[float, float, float]:
    """A wrong readout flips the leaf. A failed CNOT also flips the hub's own qubit half of the time.

    That counts as a further flip of the leaf which nothing undoes, and is right to first order in the errors.
    """
    p1, p2, p_meas = max(kept.p1, merged.p1), max(kept.p2, merged.p2), max(kept.p_meas, merged.p_meas)
    cnot, all_gates = (maps.gate_reliability(p1, p2, 0.0, (count, 1, 0)) for count in (0, gates[0]))
    return all_gates * (1.0 - 2.0 * p_meas), all_gates * (1.0 - p_meas), (1.0 - cnot) / 2.0


def _gate_s(link: Link, gates: tuple[int, int, int]) -> float:
    return gates[0] * link.t_1q_s + gates[1] * link.t_2q_s + gates[2] * link.t_meas_s
