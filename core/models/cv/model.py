"""The steps of a CV plan behind the models' interface."""

from apcd.core.models.cv.amplifiers import Amplifiers, Setting
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.model import Links, Model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans.cv import Amplify, CVPlan, CVStep, Gaussify


def setting_of(steps: tuple[CVStep, ...]) -> Setting:
    amplified = next(((step.stages, step.gain) for step in steps if isinstance(step, Amplify)), (0, 1.0))
    return Setting(*amplified, sum(step.rounds for step in steps if isinstance(step, Gaussify)))


class CVModel(Model[CVPlan]):
    def __init__(self, request: CVRequest, options: PlannerOptions, steps: tuple[CVStep, ...]) -> None:
        self._request, self._options, self._steps, self._setting = request, options, steps, setting_of(steps)

    def assess(self, plan: CVPlan, links: Links) -> CVPlan:
        link = links[self._request.link]
        return self.plan(Amplifiers(self._request, link, self._options.model), link, plan.share)

    def plan(self, amplifiers: Amplifiers, link: Link, share: float = 1.0) -> CVPlan:
        predicted = amplifiers.predict(self._setting)
        feasible = predicted.goodput_hz > 0.0
        return CVPlan(
            path=self._request.name,
            model=self._options.model,
            feasible=feasible,
            reason=None if feasible else self._reason(amplifiers, link, predicted.fidelity),
            target_fidelity=self._request.target_fidelity,
            nodes=link.nodes,
            steps=self._steps,
            predicted=predicted,
            share=share,
        )

    def _reason(self, amplifiers: Amplifiers, link: Link, fidelity: float) -> str:
        if not link.is_usable:
            return link.barred or f"link {link.name!r} is down"
        limit = f"the physical limit of an ideal amplifier, {amplifiers.state.gain_limit:.5g}"
        if not amplifiers.is_physical(self._setting):
            return f"the net gain {self._setting.net_gain:.5g} is beyond {limit}"
        request = self._request
        lossless = amplifiers.state._replace(eta_a=1.0, eta_b=1.0).fidelity
        if lossless < request.target_fidelity:
            cause = f"squeezing {request.squeezing:g}, which gives {lossless:.4f} with no loss and no gain"
        else:
            cause = f"the loss of link {link.name!r}, {link.total_loss_db:.3g} dB"
        reason = f"fidelity {fidelity:.4f} misses the target {request.target_fidelity:g}: limited by {cause}"
        return (
            f"{reason}; the net gain must stay below {limit}" if request.amplifier == "envelope" else reason
        )
