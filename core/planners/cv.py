"""Chooses the amplifier's stages and gain, and the rounds of Gaussification, for the highest goodput.

As the gain rises the rate only falls, and the fidelity climbs to one peak. So for each number of stages and
rounds, bisection finds the least gain that meets the target, or else the peak.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache

from apcd.core.models.cv.amplifiers import Amplifiers, Setting
from apcd.core.models.cv.model import CVModel
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.model import Links
from apcd.core.network.link import Link
from apcd.core.planners.planner import Planner
from apcd.protocol.plans.cv import Amplify, CVPlan, CVPrediction, CVStep, Gaussify, Squeeze

# Gains lie on a grid, so that a small drift in loss leaves the plan alone.
GAIN_STEP = 0.002
# Far past any peak of fidelity, and far short of overflow.
_MAX_NET_GAIN = 1e4

_Predict = Callable[[Setting], CVPrediction]


class CVPlanner(Planner[CVRequest, CVPlan]):
    def _plan(self, links: Links) -> CVPlan:
        link = links[self.request.link]
        self.links, amplifiers = frozenset({link.name}), Amplifiers(self.request, link, self.options.model)
        return CVModel(self.request, self.options, self._steps(self._search(amplifiers), link)).plan(
            amplifiers, link
        )

    def _new_model(self, plan: CVPlan) -> CVModel:
        return CVModel(self.request, self.options, plan.steps)

    def _serves(self, plan: CVPlan) -> bool:
        return plan.steps[0] == Squeeze(link=self.request.link, squeezing=self.request.squeezing)

    def _allows(self, plan: CVPlan) -> bool:
        request = self.request
        for step in plan.steps:
            if isinstance(step, Gaussify) and step.rounds > request.max_gaussification_rounds:
                return False
            if isinstance(step, Amplify):
                cutoff = request.photon_cutoff if request.amplifier == "truncated" else None
                right_gain = step.gain == request.gain if request.gain else step.gain <= request.max_gain
                if not (right_gain and step.stages <= request.max_stages and step.photon_cutoff == cutoff):
                    return False
        return True

    def _search(self, amplifiers: Amplifiers) -> Setting:
        predict = cache(amplifiers.predict)

        def merit(setting: Setting) -> tuple[float, float]:
            return predict(setting).goodput_hz, predict(setting).fidelity

        best = Setting()
        if predict(best).fidelity >= self.request.target_fidelity or predict(best).rate_hz == 0.0:
            return best
        for rounds in filter(amplifiers.fits_memory, range(self.request.max_gaussification_rounds + 1)):
            if predict(best).goodput_hz > predict(Setting(rounds=rounds)).rate_hz:
                break  # Even without amplifying, so many rounds are too slow.
            settings = filter(amplifiers.is_physical, self._candidates(amplifiers, predict, rounds))
            best = max([best, *settings], key=merit)
        return best

    def _candidates(self, amplifiers: Amplifiers, predict: _Predict, rounds: int) -> Iterator[Setting]:
        request = self.request
        for stages in range(1, request.max_stages + 1):
            if request.gain is not None:
                if 1.0 < request.gain**stages <= _MAX_NET_GAIN:
                    yield Setting(stages, request.gain, rounds)
                continue
            top = min(request.max_gain, _MAX_NET_GAIN ** (1.0 / stages))
            if request.amplifier == "envelope":
                top = min(top, amplifiers.state.gain_limit ** (1.0 / stages))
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
            if here >= self.request.target_fidelity or (notch and here < unamplified):
                return True
            return predict(_at_notch(notch + 1, stages, rounds)).fidelity <= here

        return bisect_left(range(notches), True, key=is_enough)

    def _steps(self, setting: Setting, link: Link) -> tuple[CVStep, ...]:
        request = self.request
        steps: list[CVStep] = [Squeeze(link=link.name, squeezing=request.squeezing)]
        if setting.stages:
            cutoff = request.photon_cutoff if request.amplifier == "truncated" else None
            steps.append(
                Amplify(node=link.nodes[1], stages=setting.stages, gain=setting.gain, photon_cutoff=cutoff)
            )
        if setting.rounds:
            steps.append(Gaussify(rounds=setting.rounds))
        return tuple(steps)


def _at_notch(notch: int, stages: int, rounds: int) -> Setting:
    return Setting(stages, round(1.0 + notch * GAIN_STEP, 6), rounds)
