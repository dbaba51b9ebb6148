"""Which protocols and depths the paper's planner tries on a link."""

import numpy as np

from apcd.core.kernels.primitives import bell
from apcd.core.kernels.records import Indices
from apcd.core.models.paper.choices import choice_of
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import LinkRow
from apcd.protocol.plans.circuits import Protocol, circuit_named

_SHALLOW_ROUNDS = 2  # Two rounds reach both kinds of error, and noisy gates undo what more would gain.
_SHALLOW_FROM_NOISE_PER_ERROR = 0.1  # Above this, the rounds' own noise soon outweighs what they remove.
_ISOTROPIC_SPREAD = 0.05  # Of the error. A twirl loses next to nothing on so slight a bias.


def choices(protocols: tuple[Protocol, ...], most_rounds: int) -> Indices:
    """No purification, then each protocol at each depth."""
    depths = (
        choice_of(circuit_named(name), rounds) for rounds in range(1, most_rounds + 1) for name in protocols
    )
    return np.array([0, *sorted(depths)])


def link_choices(link: LinkRow, options: PlannerOptions) -> Indices:
    """One protocol and a depth limit, judged from a link's noise without trying any.

    Deep recurrence pays only while a round adds little noise. BBPSSW's twirl throws away any bias in the
    errors, so it serves only where they have none and the recurrence is too shallow to build one up.
    """
    (fidelity, *errors), end = bell(link.state), link.left
    error, round_s = 1.0 - fidelity, end.gates.round_s + 2.0 * link.light_s
    noise = 1.0 - end.gates.round_kept**2 + 2.0 * end.phase_hz * round_s
    shallow = noise > _SHALLOW_FROM_NOISE_PER_ERROR * error
    protocol: Protocol = "bbpssw" if shallow and np.ptp(errors) <= _ISOTROPIC_SPREAD * error else "dejmps"
    protocols = (protocol,) if protocol in options.repeatable_protocols else options.repeatable_protocols
    return choices(protocols, min(options.max_rounds, _SHALLOW_ROUNDS) if shallow else options.max_rounds)
