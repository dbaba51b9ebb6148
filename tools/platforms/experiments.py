"""Published experiments: what each lab ran and reported, beside what apcd predicts and would run."""

import tomllib
from pathlib import Path
from typing import NamedTuple

from apcd.config import Config, build_config
from apcd.controller import APCController
from apcd.core.models.registry import path_model
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.tools.platforms.catalogue import config_text

KALB_FIDELITIES = {0.176: (0.729, 0.027), 0.276: (0.646, 0.024), 0.398: (0.584, 0.024), 0.492: (0.506, 0.021)}
"""By alpha, the measured fidelity and its standard error, from the authors' notebooks."""
KALB_RATES_HZ = {0.176: 0.0442, 0.276: 0.0874, 0.398: 0.1366, 0.492: 0.162}
"""Of the same pairs, by the authors' own model and their measured share of time spent attempting."""


class Lab(NamedTuple):
    """A platform's hardware, and the path across it."""

    config: Config
    route: Route

    @classmethod
    def on(cls, platform: str, **links: float) -> "Lab":
        """``links`` has other values for all its links."""
        document = tomllib.loads(config_text(platform))
        for table in document["link"]:
            table.update(links)
        config = build_config(document, Path())
        return cls(config, config.network.route(document["path"][0]["nodes"]))

    def predict(self, steps: tuple[Step, ...]) -> Prediction:
        return path_model(self.route, steps, self.config.planner).predict(self.route.links, 0.0)

    def plan(self, target: float) -> Plan:
        request = PathRequest(name="pairs", nodes=self.route.nodes, target_fidelity=target)
        return APCController(self.route.links, options=self.config.planner).plan(request)

    def seconds(self, attempts: int) -> float:
        """Labs give a cut-off in attempts, here of the last link."""
        return attempts * self.route.links[-1].attempt_time_s


class Experiment(NamedTuple):
    name: str
    lab: Lab
    steps: tuple[Step, ...]
    """The lab's own protocol."""
    fidelity: float
    rate_hz: float
    """Like ``fidelity``, as published."""
    kept_share: float = 1.0
    """Of the rate of its steps, where the lab waited for longer and kept only the quick pairs."""


def kalb_steps(lab: Lab, alpha: float, attempts: int = 50) -> tuple[Step, ...]:
    """The published pairs are those whose second half came within 50 attempts."""
    return Generate("a-b", alpha), Purify(protocol="epl", keep=0, sacrifice=0, cutoff_s=lab.seconds(attempts))


def _kalb(lab: Lab, alpha: float) -> Experiment:
    """The lab waited for 500 attempts. A try then gives as many quick pairs, but takes longer."""
    (link,), try_s = lab.route.links, []
    for attempts in (50, 500):
        figures, passes = path_model(
            lab.route, kalb_steps(lab, alpha, attempts), lab.config.planner
        ).observed([link])
        try_s.append(figures.seconds * passes[1] * (1.0 - (1.0 - link.success_at(alpha)) ** attempts))
    published = KALB_FIDELITIES[alpha][0], KALB_RATES_HZ[alpha]
    return Experiment(
        f"Kalb 2017, alpha {alpha}", lab, kalb_steps(lab, alpha), *published, try_s[0] / try_s[1]
    )


def experiments() -> list[Experiment]:
    """Humphreys's rates are per second of attempting. The swap's cut-off and alpha are assumed."""
    pair, link, chain = Lab.on("nv-pair"), Lab.on("nv-link", duty=1.0), Lab.on("nv-chain")
    swap = Swap(node="bob", left=0, right=1, order="left_first", cutoff_s=chain.seconds(450))
    in_turn = Generate("alice-bob", 0.05), Generate("bob-charlie", 0.05), swap
    return [
        *(_kalb(pair, alpha) for alpha in KALB_FIDELITIES),
        Experiment("Humphreys 2018, alpha 0.05", link, (Generate("a-b", 0.05),), 0.81, 6.0),
        Experiment("Humphreys 2018, alpha 0.3", link, (Generate("a-b", 0.3),), 0.60, 39.0),
        Experiment("Pompili 2021", chain, in_turn, 0.551, 0.025),
    ]
