"""The purification circuits. Each is one value: its inputs, its gates, its map and its cost.

Bennett et al., PRL 76, 722 (BBPSSW); Deutsch et al., PRL 77, 2818 (DEJMPS); Nickerson et al., PRX 4,
041041 (EPL); Fujii and Yamamoto, PRA 80, 042308 (double selection).
"""

from typing import Literal, NamedTuple

from apcd.protocol.plans.maps import Bell, decohere, depolarize, normalised, swap

Protocol = Literal["dejmps", "bbpssw", "epl", "double"]
Rotation = Literal["x", "y", "none"]
GateCounts = tuple[int, int, int]
"""One-qubit gates, two-qubit gates and measurements."""

# The quarter turn that each input gets first. A twirl takes a random axis, and turns the output too.
NO_TURN, ABOUT_X, ABOUT_Y, TWIRL = range(4)
# Double selection is worked out in two parts: the check of its sacrifice, and then the rest of the round.
PLAIN, CHECK, DOUBLE = range(3)


class Gates(NamedTuple):
    """Each end turns its inputs, applies a CNOT from the kept qubit to the other, and measures that one."""

    turn: int
    only_ones: bool
    """It succeeds if both ends read 1, and not if both read 0."""
    part: int = PLAIN
    """``DOUBLE`` adds a CNOT from a third pair to the sacrifice, and reads the third pair along x."""


class RoundNoise(NamedTuple):
    turns_kept: float
    """Of each input."""
    cnots_kept: float
    left_misread: float
    right_misread: float
    left_skew: float = 0.0
    right_skew: float = 0.0
    """One state is misread so much more often, and the other so much less."""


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

    @property
    def name(self) -> str:
        return "double selection" if self.protocol == "double" else self.protocol.upper()

    def __str__(self) -> str:
        turn = {None: "", "none": ", no rotation"}.get(self.rotation, f", rotation {self.rotation}")
        return self.name + turn


CIRCUITS = (
    Circuit("dejmps", "x", Gates(ABOUT_X, False)),
    Circuit("dejmps", "y", Gates(ABOUT_Y, False)),
    Circuit("dejmps", "none", Gates(NO_TURN, False)),
    Circuit("bbpssw", None, Gates(TWIRL, False)),
    Circuit("epl", None, Gates(NO_TURN, True), raw_only=True, feature="epl"),
    # The third pair is not turned, so that its likeliest error is not the sacrifice's.
    Circuit("double", "x", Gates(ABOUT_X, False, DOUBLE), arity=3, feature="double"),
    Circuit("double", "y", Gates(ABOUT_Y, False, DOUBLE), arity=3, feature="double"),
)
"""Where two are equally good, the search keeps the earlier."""

_NAMED = {(circuit.protocol, circuit.rotation): circuit for circuit in CIRCUITS}


def circuit_named(protocol: Protocol, rotation: Rotation = "x") -> Circuit:
    """A rotation that the protocol lacks stands for its usual one."""
    return _NAMED.get((protocol, rotation)) or _NAMED.get((protocol, "x")) or _NAMED[protocol, None]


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


def in_memory(state: Bell, parity: float, phase: float, shares: tuple[float, float], errors: Bell) -> Bell:
    """After storing's ``errors`` and decay. These ``shares`` of both losses come with X and Z exchanged."""
    if shares[1] > 0.0:
        state = turned(decohere(turned(state, ABOUT_Y), parity ** shares[0], phase ** shares[1]), ABOUT_Y)
        parity, phase = parity ** (1.0 - shares[0]), phase ** (1.0 - shares[1])
    state = decohere(state, parity, phase)
    return swap(state, errors) if errors[0] < 1.0 else state


def out_of_step(keep: Bell, left: float, right: float) -> Bell:
    """EPL doubles an unlocked phase if both kept qubits have flipped. Each keeps so much of its Z."""
    return decohere(keep, 1.0, 1.0 - (1.0 - left) * (1.0 - right) / (2.0 + 2.0 * left * right + 1e-300))


def accepted(keep: Bell, sacrifice: Bell, gates: Gates, noise: RoundNoise, biases: float) -> Bell:
    """The kept pair of one round, weighted by its chance. ``biases`` is the product of the inputs'."""
    rotated, cnots, u, v, s, t = noise
    a, b, c, d = turned(depolarize(keep, rotated), gates.turn)
    e, f, g, h = turned(depolarize(sacrifice, rotated), gates.turn)
    both, misread = (a + b + c + d) * (e + f + g + h), u + v - 2.0 * u * v
    even, odd, white, bright = cnots * (1.0 - misread), cnots * misread, (1.0 - cnots) * both / 8.0, 0.0
    if gates.only_ones:
        # Each end heralds on the state that is the less often read falsely.
        true, false = (1.0 - u - s) * (1.0 - v - t), (u - s) * (v - t)
        either = (1.0 - 2.0 * s) * (1.0 - 2.0 * t)
        even, odd = 0.5 * cnots * (true + false), 0.5 * cnots * (either - true - false)
        # Two bright pairs never give two ones.
        white, bright = 0.5 * either * white, 0.25 * both * biases * cnots * (true - false)
    kept = (
        even * (a * e + d * h) + odd * (a * f + d * g) + white,
        even * (b * f + c * g) + odd * (b * e + c * h) + white - bright,
        even * (b * g + c * f) + odd * (b * h + c * e) + white - bright,
        even * (a * h + d * e) + odd * (a * g + d * f) + white,
    )
    return turned(kept, TWIRL) if gates.turn == TWIRL else kept


def checked(sacrifice: Bell, check: Bell, turn: int, noise: RoundNoise) -> tuple[Bell, float]:
    """The two CNOTs of double selection commute, so its sacrifice and check can be worked out first.

    In place of a state, this gives the chances of what the kept pair then meets: nothing, a flipped reading
    of the sacrifice, a failed check, or a phase error. The number is the part of the flips that also carry a
    phase error. It only moves weight between the kept pair's two bit errors.
    """
    rotated, cnots, u, v, _, _ = noise
    a, b, c, d = turned(depolarize(sacrifice, rotated), turn)
    # With X and Z exchanged, the check is a round that keeps the sacrifice.
    ideal_gate = RoundNoise(1.0, 1.0, u, v, 0.0, 0.0)
    e, h, g, f = accepted((a, d, c, b), turned(check, ABOUT_Y), Gates(NO_TURN, False, PLAIN), ideal_gate, 0.0)
    misread, total = u + v - 2.0 * u * v, check[0] + check[1] + check[2] + check[3]
    e, f, g, h = swap((e, f, g, h), (cnots * (1.0 - misread), cnots * misread, 0.0, 0.0))
    # A failure of the second CNOT makes both readings random, but comes too late to reach the kept pair.
    clean, phase = 0.25 * (1.0 - cnots) * total * (a + b), 0.25 * (1.0 - cnots) * total * (c + d)
    e, flips, h = e + clean, f + g + clean + phase, h + phase
    return (e, flips, total * (a + b + c + d) - e - flips - h, h), (g + phase) / max(flips, 1e-300)


def selected(keep: Bell, met: Bell, part: float, turn: int, noise: RoundNoise) -> Bell:
    """The kept pair of double selection, weighted by its chance, from what ``checked`` gives."""
    a, b, c, d = turned(depolarize(keep, noise.turns_kept), turn)
    (e, flips, failed, h), cnots = met, noise.cnots_kept
    f, g = (1.0 - part) * flips, part * flips
    # After a failure of the first CNOT, each of the two readings passes half of the time.
    white = (1.0 - cnots) * (a + b + c + d) * (e + flips + failed + h) / 16.0
    return (
        cnots * (a * e + d * h) + white,
        cnots * (b * f + c * g) + white,
        cnots * (b * g + c * f) + white,
        cnots * (a * h + d * e) + white,
    )
