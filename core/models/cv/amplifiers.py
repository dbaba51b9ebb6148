"""What a choice of gain, stages and Gaussification rounds delivers on one link."""

import math
from functools import cache, partial
from typing import NamedTuple

from apcd.core.models.cv.gaussian import SqueezedState
from apcd.core.models.cv.gaussification import Gaussifier
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.cv.truncated import TruncatedAmplifier
from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.protocol.plans.cv import CVPrediction
from apcd.protocol.plans.plan import ModelName

_CLASSICAL_FIDELITY = 0.5  # What teleporting a coherent state reaches with no entanglement.


class Setting(NamedTuple):
    stages: int = 0
    gain: float = 1.0
    rounds: int = 0

    @property
    def net_gain(self) -> float:
        return self.gain**self.stages


class Amplifiers:
    """Predicts settings for one request on one set of link values."""

    def __init__(self, request: CVRequest, link: Link, model: ModelName) -> None:
        self.state = SqueezedState.across(link, request.squeezing)
        self._request, self._link, self._model = request, link, model
        self._amplifier = TruncatedAmplifier(self.state, request.photon_cutoff)
        self._gaussifier = cache(partial(Gaussifier, self.state, request.photon_cutoff))

    def is_physical(self, setting: Setting) -> bool:
        # The margin keeps rounding from pushing an accepted gain over the limit.
        return self._request.amplifier == "truncated" or setting.net_gain < self.state.gain_limit * (1 - 1e-9)

    def fits_memory(self, rounds: int) -> bool:
        link = self._link
        limits = [end.memory_qubits for end in link.ends if end and end.memory_qubits is not None]
        return self._model == "paper" or rounds == 0 or rounds < min([link.memory_qubits, *limits])

    def predict(self, setting: Setting) -> CVPrediction:
        """A link that is down, or a gain that is not physical, delivers nothing."""
        physical = self.is_physical(setting)
        fidelity, successes = self._outcome(setting) if physical else (_CLASSICAL_FIDELITY, [])
        success, makespan_s, rate_hz, raw_pairs = 0.0, None, 0.0, 0.0
        if physical and self._link.is_usable:
            success, makespan_s = math.prod(successes), self._makespan_s(setting, successes)
            rate_hz = self._link.duty * (success if self._model == "paper" else 1.0) / makespan_s
            raw_pairs = 2**setting.rounds / success
        return CVPrediction(
            fidelity=fidelity,
            rate_hz=rate_hz,
            goodput_hz=rate_hz if fidelity >= self._request.target_fidelity else 0.0,
            makespan_s=makespan_s,
            success_probability=success,
            raw_pairs=raw_pairs,
            estimate=self._request.amplifier == "envelope" and setting.stages > 0,
        )

    def _outcome(self, setting: Setting) -> tuple[float, list[float]]:
        """The fidelity, and the chance of the amplifier and then of each round."""
        gain = setting.net_gain
        if setting.stages == 0:
            fidelity, success = self.state.fidelity, 1.0
        elif self._request.amplifier == "envelope":
            fidelity = self.state.amplified(gain).fidelity
            success = self._request.envelope_prefactor / gain**2
        else:
            fidelity, success = self._amplifier.outcome(gain)
        if setting.rounds == 0:
            return fidelity, [success]
        fidelity, successes = self._gaussifier(setting.rounds).outcome(gain, success)
        return fidelity, [success, *successes]

    def _makespan_s(self, setting: Setting, successes: list[float]) -> float:
        """The paper counts one try of everything; nodes repeat each step until it succeeds."""
        link, paper = self._link, self._model == "paper"
        operation_s = max(end.t_2q_s + end.t_meas_s for end in map(link.at, link.nodes))
        herald_s = (2.0 if paper else 1.0) * link.length_km / FIBRE_KM_PER_S
        herald_s += 0.0 if paper else sum(end.delay_s for end in link.ends if end)
        retries = [1.0 if paper else 1.0 / success for success in successes]
        seconds = link.attempt_time_s + (setting.stages * operation_s + herald_s if setting.stages else 0.0)
        seconds *= retries[0]
        for tries in retries[1:]:
            seconds = (2.0 * seconds + operation_s + herald_s) * tries
        return seconds
