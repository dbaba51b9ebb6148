"""What a lab may tune in a node."""

import math
from dataclasses import dataclass

from apcd.protocol.wire.measuring import Testing

_USUAL = Testing(test_fraction=0.1, link_test_fraction=0.02)
"""Where neither the lab nor the daemon has chosen."""


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    """A path's first node sets the two fractions for the whole path. With None, the daemon chooses."""

    test_fraction: float | None = None
    """Of the delivered pairs, the part that is measured and reported."""
    link_test_fraction: float | None = None
    """The same for raw pairs. It lengthens each link's time to a pair by as much."""
    report_s: float = 5.0
    silence_s: float = 2.0
    """A run ends when a peer is not heard for this long. Give all nodes the same."""
    device_timeout_s: float = 5.0
    """A call that takes longer has hung. For ``create`` it counts from ``stop``."""
    open_timeout_s: float = 60.0
    """The same for ``open``, which may have hardware to start."""

    def __post_init__(self) -> None:
        for key, most in (("test_fraction", 1.0), ("link_test_fraction", 0.5)):
            if not 0.0 <= (getattr(self, key) or 0.0) <= most:
                raise ValueError(f"{key} must be from 0 to {most:g}, not {getattr(self, key)}")
        for key in ("report_s", "silence_s", "device_timeout_s", "open_timeout_s"):
            if not 1e-3 <= getattr(self, key) < math.inf:
                raise ValueError(f"{key} must be finite, and at least 0.001, not {getattr(self, key)}")

    def testing(self, ordered: Testing | None) -> Testing:
        return (ordered or _USUAL).unless_set_in(self)

    @property
    def beat_s(self) -> float:
        return self.silence_s / 8
