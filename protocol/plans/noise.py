"""What the daemon believes of a route's hardware, from which nodes work out each pair's expected fidelity."""

from msgspec import Struct

from apcd.protocol.plans.maps import PERFECT, Bell


class EndNoise(Struct, frozen=True, kw_only=True):
    """A link's memory and gates at one of its nodes. Each ``kept`` is the part of a state that survives."""

    parity_hz: float
    phase_hz: float
    decay_exponent: float
    decay_per_attempt: float
    store_kept: float
    turn_kept: float
    cnot_kept: float
    p_meas: float
    swap_kept: float
    round_s: float
    swap_s: float
    delay_s: float
    relax_hz: float = 0.0
    skew: float = 0.0
    """How much more often than ``p_meas`` a 0 is misread. A 1 is misread so much less often."""
    store_errors: Bell = PERFECT
    store_turns: bool = False


class LinkNoise(Struct, frozen=True, kw_only=True):
    state: Bell
    """Of a raw pair, or on a single-click link of an intended herald."""
    transmission: float
    p_dark: float
    phase_locked: bool
    ends: dict[str, EndNoise]
    """By node."""


class Noise(Struct, frozen=True, kw_only=True):
    """A node needs its own links, and the route's first and last. New values hold for new raw pairs."""

    links: dict[str, LinkNoise]
    scale: float = 1.0
    """Tests have found a delivered pair's fidelity above 1/4 to be so many times what the links explain."""
