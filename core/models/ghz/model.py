"""Predicts the steps of a GHZ plan on any link values, and names what limits them."""

import math

import numpy as np

from apcd.core.models.figures import meets
from apcd.core.models.ghz.fusion import fused_fidelity
from apcd.core.models.ghz.layout import shortfall
from apcd.core.models.ghz.pairs import Pairs, tabulate
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.ghz.star import Star
from apcd.core.models.model import Links, Model
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans.ghz import GHZPlan, GHZPrediction, GHZStep, Stabilise
from apcd.protocol.plans.plan import Alternative, Arm, Prediction

_LOG_MAX = 700.0  # A float overflows just above e^709.


class GHZModel(Model[GHZPlan]):
    def __init__(
        self, request: GHZRequest, routes: list[Route], options: PlannerOptions, steps: tuple[GHZStep, ...]
    ) -> None:
        self._request, self._options, self._steps = request, options, steps
        self._arms = [step for step in steps if isinstance(step, Arm)]
        self._passes = sum(step.passes for step in steps if isinstance(step, Stabilise))
        self._routes = routes
        self._models = [
            path_model(route, arm.steps, options) for route, arm in zip(self._routes, self._arms, strict=True)
        ]
        self._lacking = None if options.model == "paper" else shortfall(routes, self._arms)

    def assess(self, plan: GHZPlan, links: Links) -> GHZPlan:
        return self.plan(links, plan.share)

    def plan(self, links: Links, share: float = 1.0) -> GHZPlan:
        request = self._request
        routes = [route.with_values(links) for route in self._routes]
        arms = [each.predict(route.links, 0.0) for each, route in zip(self._models, routes, strict=True)]
        star = Star(request, routes, [arm.after for arm in self._arms], self._options)
        tables = [
            tabulate(route, [Alternative(arm.steps, predicted)], self._options)
            for route, arm, predicted in zip(routes, self._arms, arms, strict=True)
        ]
        pairs = Pairs(*np.stack(tables, axis=1))
        outcome = star.evaluate(pairs, self._passes)
        fidelity, log_rate, log_time, log_success, log_cost = (float(field[-1, 0]) for field in outcome)

        obstacle = self._obstacle(routes, arms)
        runs = obstacle is None
        reason = obstacle or self._miss(arms, pairs, fidelity)
        rate_hz = math.exp(log_rate) if runs else 0.0
        predicted = GHZPrediction(
            fidelity=fidelity,
            rate_hz=rate_hz,
            goodput_hz=0.0 if reason else rate_hz,
            makespan_s=math.exp(log_time) if runs and log_time < _LOG_MAX else None,
            success_probability=math.exp(log_success) if runs else 0.0,
            raw_pairs=math.exp(min(log_cost, _LOG_MAX)),
            arm_fidelities=tuple(arm.fidelity for arm in arms),
            estimate=self._passes > 0,
        )
        parties = (request.hub, *request.leaves)
        return GHZPlan(
            path=request.name,
            model=self._options.model,
            feasible=reason is None,
            reason=reason,
            target_fidelity=request.target_fidelity,
            parties=parties,
            nodes=tuple(dict.fromkeys([*parties, *(node for route in routes for node in route.nodes)])),
            steps=self._steps,
            predicted=predicted,
            share=share,
        )

    def _obstacle(self, routes: list[Route], arms: list[Prediction]) -> str | None:
        """Why the steps cannot run at all."""
        if self._passes and self._options.model != "paper":
            return "only the paper's model has stabiliser passes"
        if self._lacking:
            return f"the star {self._lacking}"
        for route, arm in zip(routes, arms, strict=True):
            for link in route.links:
                if not link.is_usable:
                    why = link.barred or f"link {link.name!r} is down"
                    return f"{why}, on the arm to {route.nodes[-1]!r}"
            if arm.makespan_s is None:
                return f"the arm to {route.nodes[-1]!r} never delivers a pair"
        return None

    def _miss(self, arms: list[Prediction], pairs: Pairs, fidelity: float) -> str | None:
        request = self._request
        weakest = int(np.argmin(pairs.fidelity))
        arm = f"the arm to {self._arms[weakest].nodes[-1]!r}"
        lowest = float(pairs.fidelity[weakest, 0])
        if not all(meets(each, 0.0, "goodput") for each in arms):
            return f"a link stays below min_link_fidelity {self._options.min_link_fidelity:g}"
        if request.arm_target_fidelity is not None and lowest < request.arm_target_fidelity:
            return f"{arm} reaches {lowest:.4f}, below arm_target_fidelity {request.arm_target_fidelity:g}"
        if fidelity >= request.target_fidelity:
            return None
        missed = f"fidelity {fidelity:.4f} misses the target {request.target_fidelity:g}"
        ideal = float(fused_fidelity(pairs.parity, pairs.phase)[0])
        if ideal < request.target_fidelity:
            return (
                f"{missed}: limited by the arms, which would give {ideal:.4f} in a perfect fusion; "
                f"the weakest is {arm}, at {lowest:.4f}"
            )
        return f"{missed}: limited by memory decay and gate noise at fusion, without which it is {ideal:.4f}"
