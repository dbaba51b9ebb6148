"""The purification circuits. Each is one value: its inputs, its gates, its map and its cost.

Bennett et al., PRL 76, 722 (BBPSSW); Deutsch et al., PRL 77, 2818 (DEJMPS); Nickerson et al., PRX 4,
041041 (EPL).
"""

from typing import Literal, NamedTuple

from apcd.protocol.plans.maps import Bell, depolarize, normalised

Protocol = Literal["dejmps", "bbpssw", "epl"]
Rotation = Literal["x", "y", "none"]
GateCounts = tuple[int, int, int]
"""One-qubit gates, two-qubit gates and measurements."""

# The quarter turn that each input gets first. A twirl takes a random axis, and turns the output too.
NO_TURN, ABOUT_X, ABOUT_Y, TWIRL = range(4)


class Gates(NamedTuple):
    """Each end turns its inputs, applies a CNOT from the kept qubit to the other, and measures that one."""

    turn: int
    only_ones: bool
    """It succeeds if both ends read 1, and not if both read 0."""


class RoundNoise(NamedTuple):
    turns_kept: float
    """Of each input."""
    cnots_kept: float
    left_misread: float
    right_misread: float


NOISELESS = RoundNoise(1.0, 1.0, 0.0, 0.0)


class Circuit(NamedTuple):
    protocol: Protocol
    rotation: Rotation | None
    """None if it has no choice of rotation."""
    gates: Gates
    arity: int = 2
    raw_only: bool = False
    """It takes raw pairs of a single-click link, and so runs once."""
    feature: str | None = None
    """What a node's ``can_run`` must have for it."""

    def accepts(self, left: int, right: int) -> bool:
        """From what the two ends read."""
        return left == right and (left == 1 or not self.gates.only_ones)

    def cost(self, counts: GateCounts) -> GateCounts:
        """At each end, from the ``purify_gates`` of a round that turns its inputs."""
        return counts if self.gates.turn != NO_TURN else (0, counts[1], counts[2])

    def purify(self, keep: Bell, sacrifice: Bell) -> tuple[Bell, float]:
        """One ideal round: the kept pair given success, and the probability of success."""
        return normalised(accepted(keep, sacrifice, self.gates, NOISELESS, 0.0))

    def __str__(self) -> str:
        turn = {None: "", "none": ", no rotation"}.get(self.rotation, f", rotation {self.rotation}")
        return self.protocol.upper() + turn


CIRCUITS = (
    Circuit("dejmps", "x", Gates(ABOUT_X, False)),
    Circuit("dejmps", "y", Gates(ABOUT_Y, False)),
    Circuit("dejmps", "none", Gates(NO_TURN, False)),
    Circuit("bbpssw", None, Gates(TWIRL, False)),
    Circuit("epl", None, Gates(NO_TURN, True), raw_only=True, feature="epl"),
)
"""Where two are equally good, the search keeps the earlier."""

_NAMED = {(circuit.protocol, circuit.rotation): circuit for circuit in CIRCUITS}


def circuit_named(protocol: Protocol, rotation: Rotation = "x") -> Circuit:
    return _NAMED.get((protocol, rotation)) or _NAMED[protocol, None]


def turned(state: Bell, turn: int) -> Bell:
    a, b, c, d = state
    if turn == ABOUT_X:
        return (a, b, d, c)
    if turn == ABOUT_Y:
        return (a, d, c, b)
    if turn == TWIRL:
        error = (b + c + d) / 3.0
        return (a, error, error, error)
    return state


def accepted(keep: Bell, sacrifice: Bell, gates: Gates, noise: RoundNoise, biases: float) -> Bell:
    """The kept pair of one round, weighted by its chance. ``biases`` is the product of the inputs'."""
    rotated, cnots, u, v = noise
    a, b, c, d = turned(depolarize(keep, rotated), gates.turn)
    e, f, g, h = turned(depolarize(sacrifice, rotated), gates.turn)
    both, misread = (a + b + c + d) * (e + f + g + h), u + v - 2.0 * u * v
    # Two bright pairs never give two ones.
    share, bright = (0.5, 0.25 * both * biases * cnots * (1.0 - u - v)) if gates.only_ones else (1.0, 0.0)
    even, odd = share * cnots * (1.0 - misread), share * cnots * misread
    white = share * (1.0 - cnots) * both / 8.0
    kept = (
        even * (a * e + d * h) + odd * (a * f + d * g) + white,
        even * (b * f + c * g) + odd * (b * e + c * h) + white - bright,
        even * (b * g + c * f) + odd * (b * h + c * e) + white - bright,
        even * (a * h + d * e) + odd * (a * g + d * f) + white,
    )
    return turned(kept, TWIRL) if gates.turn == TWIRL else kept
