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


class Lab(NamedTuple):
    """A platform's hardware, and the path across it."""

    config: Config
    route: Route

    @classmethod
    def on(cls, platform: str, **nodes: dict[str, float]) -> "Lab":
        """``nodes`` has other values for some nodes' keys."""
        document = tomllib.loads(config_text(platform))
        for table in document.get("node", ()):
            table.update(nodes.get(table["name"], {}))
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
    rate_hz: float | None
    """Like ``fidelity``, as published."""


def kalb_steps(lab: Lab, alpha: float) -> tuple[Step, ...]:
    """The published fidelities are those of pairs whose second half came within 50 attempts."""
    return Generate("a-b", alpha), Purify(protocol="epl", keep=0, sacrifice=0, cutoff_s=lab.seconds(50))


def _swap_in_turn(lab: Lab, attempts: int) -> tuple[Step, ...]:
    swap = Swap(node="bob", left=0, right=1, order="left_first", cutoff_s=lab.seconds(attempts))
    return Generate("alice-bob", 0.05), Generate("bob-charlie", 0.05), swap


def experiments() -> list[Experiment]:
    """The swaps' cut-offs and alpha, and the better memory of 2022, are assumed."""
    pair, link, chain, ions = map(Lab.on, ("nv-pair", "nv-link", "nv-chain", "ion-repeater"))
    better = Lab.on("nv-chain", bob={"memory_attempts": 5300})
    swap = Swap(node="trap", left=0, right=1, cutoff_s=ions.seconds(190))
    return [
        *(
            Experiment(f"Kalb 2017, alpha {alpha}", pair, kalb_steps(pair, alpha), fidelity, None)
            for alpha, (fidelity, _) in KALB_FIDELITIES.items()
        ),
        Experiment("Humphreys 2018, alpha 0.05", link, (Generate("a-b", 0.05),), 0.81, 6.0),
        Experiment("Humphreys 2018, alpha 0.3", link, (Generate("a-b", 0.3),), 0.60, 39.0),
        Experiment("Pompili 2021", chain, _swap_in_turn(chain, 450), 0.551, 0.025),
        Experiment("Hermans 2022", better, _swap_in_turn(better, 1000), 0.61, 0.01),
        Experiment("Krutyanskiy 2023", ions, (Generate("a-trap"), Generate("trap-b"), swap), 0.72, 9.2),
    ]
