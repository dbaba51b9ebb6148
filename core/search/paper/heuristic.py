"""Which protocols and depths the paper's planner tries on a link."""

import numpy as np

from apcd.core.network.options import PlannerOptions, Protocol
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table

_SHALLOW_ROUNDS = 2
_SHALLOW_FROM_NOISE_PER_ERROR = 0.1
_ISOTROPIC_SPREAD = 0.05


def choices(protocols: tuple[Protocol, ...], most_rounds: int) -> Indices:
    """No purification, then each protocol at each depth."""
    methods = sorted({maps.BBPSSW if name == "bbpssw" else maps.DEJMPS_X for name in protocols})
    return np.array([0, *(4 * rounds + method for rounds in range(1, most_rounds + 1) for method in methods)])


def link_choices(link: Table, options: PlannerOptions) -> Indices:
    """One protocol and a depth limit, judged from a link's noise without trying any.

    Deep recurrence pays only while a round adds little noise. BBPSSW's twirl throws away any bias in the
    errors, so it serves only where they have none and the recurrence is too shallow to build one up.
    """
    error = 1.0 - link[0]
    round_s = link[hw.PURIFY_S] + 2.0 * link[hw.LIGHT_S]
    noise = 1.0 - link[hw.PURIFY_KEPT] ** 2 + 2.0 * link[hw.PHASE_HZ] * round_s
    shallow = noise > _SHALLOW_FROM_NOISE_PER_ERROR * error
    protocol: Protocol = "bbpssw" if shallow and np.ptp(link[1:4]) <= _ISOTROPIC_SPREAD * error else "dejmps"
    protocols = (protocol,) if protocol in options.repeatable_protocols else options.repeatable_protocols
    return choices(protocols, min(options.max_rounds, _SHALLOW_ROUNDS) if shallow else options.max_rounds)
