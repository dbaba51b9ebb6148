"""An engine on synthetic hardware that differs from its config, with counts drawn from that hardware."""

import math

import numpy as np
from msgspec import structs

from apcd.core.belief.evidence import Report
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.operations import FEATURES
from apcd.protocol.plans import maps
from apcd.protocol.plans.steps import Generate
from apcd.protocol.wire.measuring import Abilities, Parity, Probed
from tests.core.engine.driver import Driver

_SLOW = {"f0": 0.95, "t2_s": 4.0, "p2": 3e-3, "p_meas": 3e-3, "length_km": 5, "memory_qubits": 4}
_SLOW |= {"attempt_s": 2e-4, "loss_db": 20.0}
_FAST = {
    "efficiency": 0.5,
    "f0": 0.93,
    "t2_s": 0.2,
    "memory_qubits": 3,
    "p1": 1e-4,
    "p2": 1e-3,
    "p_meas": 1e-3,
}
_FAST |= {"t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 5e-6}
FAST_CHAIN = [
    Link(name=f"{a}-{b}", nodes=(a, b), length_km=km, **_FAST)
    for a, b, km in (("a", "b", 15), ("b", "c", 20), ("c", "d", 8))
]
_REPORT_S = 5.0
_MOMENTS = (1.0, 3.5)  # One in each of a report's shortest windows.


def slow_links(*names, **values):
    """Of 50 raw pairs a second. A link "ab" joins the nodes "a" and "b"."""
    return [Link(name=name, nodes=tuple(name), **(_SLOW | values)) for name in names]


def wrong_chances(bell, p_meas=(0.0, 0.0)):
    _, b, c, d = bell
    left = (1 - 2 * p_meas[0]) * (1 - 2 * p_meas[1])
    return {basis: (1 - left * (1 - 2 * e)) / 2 for basis, e in (("xx", c + d), ("yy", b + d), ("zz", b + c))}


def drawn_counts(rng, bell, pairs, p_meas=(0.0, 0.0)):
    counts, totals = {}, rng.multinomial(pairs, [1 / 3] * 3).tolist()
    for (basis, chance), total in zip(wrong_chances(bell, p_meas).items(), totals, strict=True):
        if total:
            wrong = int(rng.binomial(total, chance))
            counts[basis] = (wrong if basis == "yy" else total - wrong, total)
    return counts


def raw_state(link, alpha=None, hold_s=0.0):
    """Memories dephase."""
    state = maps.single_click(link.state, alpha, link.transmission, link.p_dark)[0] if alpha else link.state
    flip = (1 - link.phase_locked * math.exp(-hold_s * sum(1 / link.at(n).t2_s for n in link.nodes))) / 2
    return tuple((1 - flip) * own + flip * other for own, other in zip(state, state[::-1], strict=True))


class Lab(Driver):
    """``nodes`` is "probing", "counting" (a few raw pairs, and never a report of no herald) or "plain"."""

    def __init__(self, links, requests, nodes="plain", seed=0, **settings):
        super().__init__(links, requests, **settings)
        self.true, self.nodes, self.rng = (
            {link.name: link for link in links},
            nodes,
            np.random.default_rng(seed),
        )
        self.extra_noise = 0.0
        """It depolarises each delivered pair, and no model knows of it."""
        self.delivered = dict.fromkeys(self.engine.requests, 0.0)
        """The pairs that applications could expect."""
        self._known, self._network = {}, Network(links)
        self._names = list(self._network.neighbours) if nodes == "probing" else []
        for name in self._names:
            self.engine.set_abilities(name, Abilities(), frozenset(FEATURES))
        self.engine.settle(self.now)

    def change(self, *names, **values):
        """Of the true hardware: these links, or else all."""
        for name in names or self.true:
            self.true[name] = structs.replace(self.true[name], **values)
        self._known.clear()

    def truly(self, plan=None):
        """The state and the rate of a plan's pairs, and the chance that each of its rounds passes."""
        plan = plan or self.plan
        state, rate_hz, passes = self._outcome(plan.nodes, plan.steps)
        return [(1 - self.extra_noise) * one + self.extra_noise / 4 for one in state], rate_hz, passes

    @property
    def fidelity(self):
        return self.truly()[0][0]

    @property
    def rate_hz(self):
        return self.truly()[1]

    @property
    def assurance(self):
        return self.engine.assurance(self.plan.path, self.plan, self.now)

    def probes(self):
        return {one.link: one for name in self._names for one in self.engine.measuring(name, self.now).probes}

    def run(self, seconds, tested=0.25):
        """Returns the decisions. Nodes that do not probe test this part of their pairs."""
        decisions = []
        for _ in range(round(seconds / _REPORT_S)):
            probes, samples, reports = list(self.probes().values()), [], []
            for plan in self.engine.plans.values():
                if plan.feasible and plan.arms:
                    reports.append((plan.path, self._report(plan, probes, tested, samples)))
            samples += [self._probed(one) for one in probes if self._seconds([one]) > one.hold_s]
            decisions += self.wait(_REPORT_S - 1.0)
            for name, values in samples:
                self.engine.observe(name, values, self.now)
            for name, report in reports:
                self.engine.take_report(name, report, self.now)
            decisions += self.wait(1.0)
        return decisions

    def run_until(self, condition, most_s):
        """How long it took, which is infinite if it never came."""
        start = self.now
        while not condition():
            if self.now >= start + most_s:
                return math.inf
            self.run(_REPORT_S)
        return self.now - start

    def _outcome(self, nodes, steps):
        if (nodes, steps) not in self._known:
            route = self._network.route(nodes).with_values(self.true)
            model = path_model(route, steps, PlannerOptions())
            true = model.predict(route.links, 0.0)
            self._known[nodes, steps] = true.bell, true.rate_hz, model.observed(route.links)[1]
        return self._known[nodes, steps]

    def _seconds(self, probes):
        def works(turns, at):
            return turns is None or any(start <= at % turns.cycle_s < end for start, end in turns.slots)

        busy = [any(works(one.turns, self.now + at) for one in probes) for at in _MOMENTS]
        return _REPORT_S * sum(busy) / len(busy)

    def _readout(self, nodes):
        links = self._network.route(nodes).with_values(self.true).links
        return links[0].at(nodes[0]).p_meas, links[-1].at(nodes[-1]).p_meas

    def _heralds(self, link, alpha, seconds):
        attempts = max(round(seconds / link.attempt_time_s), 1)
        heralds = int(self.rng.binomial(attempts, link.success_at(alpha)))
        return {"attempts": attempts, "heralds": heralds} | ({"alpha": alpha} if alpha else {})

    def _report(self, plan, probes, tested, samples):
        raw_tested, first = 0.02 * (self.nodes == "counting"), plan.arms[0]
        if self.nodes == "probing":
            testing = self.engine.measuring(first.nodes[0], self.now).testing[plan.path]
            tested, raw_tested = testing.test_fraction, testing.link_test_fraction
        in_the_way = [
            one
            for one in probes
            if one.goes_first and (one.link in plan.links or set(one.whole_nodes) & set(plan.nodes))
        ]
        seconds, outcomes = plan.share * (_REPORT_S - self._seconds(in_the_way)), map(self.truly, plan.arms)
        states, rates_hz, passes = zip(*outcomes, strict=True)
        mean, rounds = min(rates_hz) * seconds * (1 - raw_tested), []
        for place, arm in enumerate(plan.arms if self.nodes != "plain" and seconds else ()):
            needed = [0.0] * (len(arm.steps) - 1) + [mean]
            for index, step in reversed(list(enumerate(arm.steps))):
                tries = needed[index] / max(passes[place].get(index, 1.0), 1e-9)
                for one in step.inputs:
                    needed[one] += tries
                if index in passes[place] and self.nodes == "probing" and (tried := self.rng.poisson(tries)):
                    rounds.append(Parity(index, self.rng.binomial(tried, passes[place][index]), tried, place))
                if isinstance(step, Generate):
                    link = self.true[step.link]
                    values = self._heralds(link, step.alpha, seconds / 2)  # It waits for the rest.
                    pairs, state = (
                        self.rng.binomial(values["heralds"], raw_tested),
                        raw_state(link, step.alpha),
                    )
                    if pairs:
                        values["counts"] = drawn_counts(self.rng, state, pairs, self._readout(link.nodes))
                    if values["heralds"] or self.nodes == "probing":
                        samples.append((link.name, values))
        pairs, tested = int(self.rng.poisson(mean)), tested * (plan.kind == "path")
        self.delivered[plan.path] += mean * (1 - tested)
        return Report(
            nodes=first.nodes,
            steps=first.steps,
            other_arms=plan.arms[1:],
            seconds=seconds,
            pairs=pairs,
            counts=drawn_counts(
                self.rng, states[0], self.rng.binomial(pairs, tested), self._readout(first.nodes)
            ),
            rounds=tuple(rounds),
        )

    def _probed(self, probe):
        link, steps, seconds = self.true[probe.link], probe.program.chains[0].steps, self._seconds([probe])
        alpha, rounds = steps[0].alpha, ()
        state, rate_hz = raw_state(link, alpha, probe.hold_s), link.success_at(alpha) / link.attempt_time_s
        busy_s = seconds / max((probe.hold_s * rate_hz + 1) / probe.at_once, 1.0)
        values = self._heralds(link, alpha, busy_s)
        pairs = values["heralds"] // len(steps)
        if len(steps) > 1:
            state, _, passes = self._outcome(link.nodes, steps)
            rounds = (Parity(1, int(self.rng.binomial(pairs, passes[1])), pairs),)
            pairs = rounds[0].passed
        counts = drawn_counts(self.rng, state, pairs, self._readout(link.nodes))
        found = Probed(
            steps=steps, hold_s=probe.hold_s, seconds=seconds, pairs=pairs, counts=counts, rounds=rounds
        )
        return link.name, values | {"probe": found}
