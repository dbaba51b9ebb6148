"""From each kind of report to the belief. Whatever can refuse a report comes before anything changes."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from apcd.core.belief.counts import contrast, counted_errors
from apcd.core.belief.evidence import Report, check_rounds
from apcd.core.belief.experiments import Experiment, PlannedPairs, RawPairs
from apcd.core.belief.hardware import Belief
from apcd.core.belief.laws import Arrivals
from apcd.core.belief.tally import Tally
from apcd.core.belief.variables import Key
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.errors import InputError
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Generate, Step, has_cutoffs
from apcd.protocol.wire.measuring import Counts, Parity, Probed

_KEPT = 4  # Experiments for each link or request, and tallies for each request. Late reports need a few.
_TESTS_IN_FLIGHT = 8  # A test's two outcomes may meet after the report of its pair, or after a restart.
_FASTER_THAN_ANY_MISTAKE = 1000.0  # Times the attempts that the config allows. More is a mistake of units.


class Learner:
    def __init__(self, belief: Belief, options: PlannerOptions) -> None:
        self.belief = belief
        self.tallies: dict[str, list[Tally]] = {}
        """By request. The steps that were reported last come last."""
        self.configure(options)

    def configure(self, options: PlannerOptions) -> None:
        self._options = options
        self._experiments: dict[Hashable, dict[Hashable, Experiment]] = {}

    def forget(self, request: str) -> None:
        self.tallies.pop(request, None)
        self._experiments.pop(("request", request), None)
        self.belief.forget([Key("lack", request)])

    def tally_of(self, request: str, arms: tuple[Arm, ...]) -> Tally | None:
        return next((one for one in self.tallies.get(request, ()) if one.arms == arms), None)

    # A link's counts

    def check_sample(self, name: str, sample: Mapping[str, Any]) -> None:
        probed: Probed | None = sample.get("probe")
        if probed:
            link = self.belief.network.links[name]
            if probed.hold_s and len(probed.steps) > 1:
                raise InputError("a probe holds its pairs or purifies them, and not both")
            Route(link.nodes, (link,)).tree(probed.steps)
            check_rounds(probed.rounds, [probed.steps])
            counted_errors(probed.counts, 1.0)
        if probed or "counts" in sample:
            contrast(*self.probe(name, (Generate(name),), 0.0).ends(self.belief.said))

    def take_sample(
        self, name: str, sample: Mapping[str, Any], alpha: float | None, now: float, *, probes: bool
    ) -> None:
        """Its tests, once it has passed ``check_sample``. Those of probes count only with ``probes``."""
        if "counts" in sample:
            self._take(self.probe(name, (Generate(name, alpha),), 0.0), sample["counts"], (), now)
        if probes and (probed := sample.get("probe")):
            self._take(self.probe(name, probed.steps, probed.hold_s), probed.counts, probed.rounds, now)
            if len(probed.steps) == 1 and not probed.pairs:
                self.belief.take_stall(name, probed.seconds, now)

    def probe(self, name: str, steps: tuple[Step, ...], hold_s: float) -> Experiment:
        link, first = self.belief.network.links[name], steps[0]
        make: Callable[[], Experiment]
        if len(steps) == 1 and isinstance(first, Generate):
            make = partial(RawPairs, link, self._options, first.alpha, hold_s)
        else:  # Whichever model plans, the nodes run real circuits.
            make = partial(PlannedPairs, Route(link.nodes, (link,)), PlannerOptions(), steps)
        return self._kept(("link", name), (steps, hold_s), make, 2 * _KEPT)

    def _take(self, experiment: Experiment, counts: Counts, rounds: tuple[Parity, ...], now: float) -> None:
        if counts or rounds:
            expected = experiment.expected(self.belief.links, self.belief.network)
            self.belief.take_failures(
                experiment, expected, experiment.failures(expected, counts, rounds), now
            )

    # A request's reports

    def delivery(self, request: str, arm: Arm, arms: int = 1) -> Experiment:
        make = partial(PlannedPairs, self.belief.network.route(arm.nodes), self._options, arm.steps)
        return self._kept(("request", request), (arm.nodes, arm.steps), make, _KEPT * arms)

    def take_report(
        self, request: str, report: Report, now: float, *, is_path: bool, kept: float, learns: bool
    ) -> None:
        """``kept`` is the part of the raw pairs not tested. Unless it ``learns``, it only adds up."""
        belief, arms = self.belief, report.arms
        experiments = [self.delivery(request, arm, len(arms)) for arm in arms]
        tally = self.tally_of(request, arms) or Tally(arms)
        self._check_report(report, tally, experiments[0].route)
        left, due, has_jumped = contrast(*experiments[0].ends(belief.said)), 0.0, False
        for index, experiment in enumerate(experiments if learns else ()):
            expected = experiment.expected(belief.links, belief.network)
            rounds = [one for one in report.rounds if one.arm == index]
            failures, lack = experiment.failures(expected, report.counts, rounds), Key("lack", request)
            if failures:
                belief.expect_reports(experiment.route.links, report.seconds, now)
            has_jumped |= belief.take_failures(experiment, expected, failures, now, lack if is_path else None)
            due = is_path * expected.rate_hz * kept * report.seconds
        # Steps that have never delivered may have cut-offs that nodes cannot keep, which no pace explains.
        if due and (report.pairs or tally.pairs or not has_cutoffs(report.steps)):
            belief.take_pace(experiments[0].route.links, Arrivals(report.pairs, due), now)
        if report.seconds:
            others = [one for one in self.tallies.get(request, ()) if one is not tally]
            if has_jumped:
                others, tally = [], Tally(arms)
            tally.add(report, due, left)
            self.tallies[request] = [*others, tally][-_KEPT:]

    def _check_report(self, report: Report, tally: Tally, route: Route) -> None:
        check_rounds(report.rounds, [arm.steps for arm in report.arms])
        counted_errors(report.counts, 1.0)
        tested = sum(total for _, total in report.counts.values())
        if tested and len(report.arms) > 1:
            raise InputError("counts are of pairs, and a GHZ request with several leaves delivers none")
        if tested > report.pairs + tally.last_pairs + _TESTS_IN_FLIGHT:
            raise InputError(f"{tested} pairs cannot be tested of {report.pairs} that were delivered")
        attempts = report.seconds * min(link.modes / link.attempt_time_s for link in route.links)
        if report.pairs > (1.0 + _FASTER_THAN_ANY_MISTAKE * attempts) * bool(report.seconds):
            raise InputError(f"{report.pairs} pairs cannot be delivered in {report.seconds:g} s")

    def _kept(self, owner: Hashable, key: Hashable, make: Callable[[], Experiment], most: int) -> Experiment:
        """Or each report would cost its slopes, and a stream's a simulation."""
        own = self._experiments.setdefault(owner, {})
        own[key] = experiment = own.pop(key, None) or make()
        if len(own) > most:
            del own[next(iter(own))]
        return experiment
