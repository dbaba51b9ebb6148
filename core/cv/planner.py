"""Chooses the amplifier's stages and gain, and the rounds of Gaussification, for the highest goodput.

As the gain rises the rate only falls, and the fidelity climbs to one peak. So for each number of stages and
rounds, bisection finds the least gain that meets the target, or else the peak.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from functools import cache

from apcd.core.cv.model import CVModel, Setting
from apcd.core.cv.request import CVRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.plans.cv import Amplify, CVPlan, CVPrediction, CVStep, Gaussify, Squeeze

# Gains lie on a grid, so that a small drift in loss leaves the plan alone.
GAIN_STEP = 0.002
# Far past any peak of fidelity, and far short of overflow.
_MAX_NET_GAIN = 1e4

_Predict = Callable[[Setting], CVPrediction]


class CVPlanner:
    """Plans one request."""

    def __init__(self, request: CVRequest, network: Network, options: PlannerOptions) -> None:
        network.link(request.link)
        self._request, self._options = request, options
        self.links = frozenset({request.link})

    def plan(self, links: Mapping[str, Link]) -> CVPlan:
        """The best plan on these link values, or else the one of highest fidelity."""
        link = links[self._request.link]
        model = CVModel(self._request, link, self._options.model)
        setting = self._search(model)
        return self._judge(self._steps(setting, link), setting, model, link)

    def assess(self, plan: CVPlan, links: Mapping[str, Link]) -> CVPlan:
        """The same steps, predicted on these link values."""
        link = links[self._request.link]
        model = CVModel(self._request, link, self._options.model)
        return self._judge(plan.steps, _setting_of(plan.steps), model, link, plan.share)

    def _search(self, model: CVModel) -> Setting:
        predict = cache(model.predict)

        def merit(setting: Setting) -> tuple[float, float]:
            return predict(setting).goodput_hz, predict(setting).fidelity

        best = Setting()
        if predict(best).fidelity >= self._request.target_fidelity or predict(best).rate_hz == 0.0:
            return best
        for rounds in filter(model.fits_memory, range(self._request.max_gaussification_rounds + 1)):
            if predict(best).goodput_hz > predict(Setting(rounds=rounds)).rate_hz:
                break  # Even without amplifying, so many rounds are too slow.
            settings = filter(model.is_physical, self._candidates(model, predict, rounds))
            best = max([best, *settings], key=merit)
        return best

    def _candidates(self, model: CVModel, predict: _Predict, rounds: int) -> Iterator[Setting]:
        request = self._request
        for stages in range(1, request.max_stages + 1):
            if request.gain is not None:
                if 1.0 < request.gain**stages <= _MAX_NET_GAIN:
                    yield Setting(stages, request.gain, rounds)
                continue
            top = min(request.max_gain, _MAX_NET_GAIN ** (1.0 / stages))
            if request.amplifier == "envelope":
                top = min(top, model.state.gain_limit ** (1.0 / stages))
            notches = math.floor((top - 1.0) / GAIN_STEP + 1e-9)
            notch = self._least_notch(predict, stages, rounds, notches)
            if notch:
                yield _at_notch(notch, stages, rounds)
            if notch < notches:
                return  # More stages only reach higher gains, and take longer.

    def _least_notch(self, predict: _Predict, stages: int, rounds: int, notches: int) -> int:
        unamplified = predict(Setting()).fidelity

        def is_enough(notch: int) -> bool:
            here = predict(_at_notch(notch, stages, rounds)).fidelity
            if here >= self._request.target_fidelity or (notch and here < unamplified):
                return True
            return predict(_at_notch(notch + 1, stages, rounds)).fidelity <= here

        return bisect_left(range(notches), True, key=is_enough)

    def _steps(self, setting: Setting, link: Link) -> tuple[CVStep, ...]:
        request = self._request
        steps: list[CVStep] = [Squeeze(link=link.name, squeezing=request.squeezing)]
        if setting.stages:
            cutoff = request.photon_cutoff if request.amplifier == "truncated" else None
            steps.append(
                Amplify(node=link.nodes[1], stages=setting.stages, gain=setting.gain, photon_cutoff=cutoff)
            )
        if setting.rounds:
            steps.append(Gaussify(rounds=setting.rounds))
        return tuple(steps)

    def _judge(
        self, steps: tuple[CVStep, ...], setting: Setting, model: CVModel, link: Link, share: float = 1.0
    ) -> CVPlan:
        predicted = model.predict(setting)
        feasible = predicted.goodput_hz > 0.0
        return CVPlan(
            path=self._request.name,
            model=self._options.model,
            feasible=feasible,
            reason=None if feasible else self._reason(setting, model, link, predicted.fidelity),
            target_fidelity=self._request.target_fidelity,
            nodes=link.nodes,
            steps=steps,
            predicted=predicted,
            share=share,
        )

    def _reason(self, setting: Setting, model: CVModel, link: Link, fidelity: float) -> str:
        if not link.up:
            return f"link {link.name!r} is down"
        limit = f"the physical limit of an ideal amplifier, {model.state.gain_limit:.5g}"
        if not model.is_physical(setting):
            return f"the net gain {setting.net_gain:.5g} is beyond {limit}"
        request = self._request
        lossless = model.state._replace(eta_a=1.0, eta_b=1.0).fidelity
        if lossless < request.target_fidelity:
            cause = f"squeezing {request.squeezing:g}, which gives {lossless:.4f} with no loss and no gain"
        else:
            cause = f"the loss of link {link.name!r}, {link.total_loss_db:.3g} dB"
        reason = f"fidelity {fidelity:.4f} misses the target {request.target_fidelity:g}: limited by {cause}"
        return (
            f"{reason}; the net gain must stay below {limit}" if request.amplifier == "envelope" else reason
        )


def _at_notch(notch: int, stages: int, rounds: int) -> Setting:
    return Setting(stages, round(1.0 + notch * GAIN_STEP, 6), rounds)


def _setting_of(steps: tuple[CVStep, ...]) -> Setting:
    setting = Setting()
    for step in steps:
        if isinstance(step, Amplify):
            setting = setting._replace(stages=step.stages, gain=step.gain)
        elif isinstance(step, Gaussify):
            setting = setting._replace(rounds=step.rounds)
    return setting
