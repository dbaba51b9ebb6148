"""What a log may measure, under which names and in which units, and how each becomes telemetry."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product

from apcd.core.belief.counts import BASES
from apcd.core.network.link import MAX_LOSS_DB
from apcd.protocol.wire.messages import QBERS
from apcd.tools.logs.text.lines import tidy

# A unit is a power of ten. Moving the decimal point in the text makes 93.5% exactly the float 0.935.
_RATIO = {"fraction": 0, "%": -2, "ppm": -6}
SECONDS = {"s": 0, "ms": -3, "us": -6, "ns": -9}

_UNIT_SPELLINGS = {
    "fraction": "frac ratio linear abs 1 01",
    "%": "percent pct percentage",
    "ppm": "",
    "db": "decibel decibels",
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "usec micros microsecond microseconds mus musec",
    "ns": "nsec nanos nanosecond nanoseconds",
    "?s": "?sec ?secs ?second ?seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "days": "day",
    "excel": "",
    "mjd": "",
    "labview": "",
    "bps": "kbps mbps bits bitss kbits kbitss mbits mbitss bs kbs mbs hz khz cps bitspersecond bitpulse",
}
_UNITS = {spelling: unit for unit, others in _UNIT_SPELLINGS.items() for spelling in (unit, *others.split())}
# An odd sign before an s may once have been a μ or an m. It is a unit of nothing, and so never seconds.
_ODD_PREFIX = re.compile(r"(?!μs)[?\x80-\uffff]+(?=s(?:ec[a-z]*)?(?![a-z]))")
WORD = re.compile(rf"(?:{_ODD_PREFIX.pattern})?[^\W_]+|%")


def _each(stems: str, endings: str) -> str:
    return " ".join(stem + ending for stem in stems.split() for ending in endings.split())


def _both_ways(words: str, others: str) -> str:
    return f"{_each(words, others)} {_each(others, words)}"


_ERROR = "error errors err errorrate infidelity"
_READOUT = "readout measurement meas readoutassignment spam statepreparationandmeasurement"
_GATES = {"1": "1q onequbit singlequbit 1qubit sx xsx paulix", "2": "2q twoqubit 2qubit cnot cx cz ecr"}
_BASES = {"x": "x xx da ad diagonal", "y": "y yy rl lr circular", "z": "z zz hv rectilinear"}
_BY_BASIS = {"qber_#": "qber errorrate", "visibility_#": "visibility vis v", "##_same": "same"}
_BY_BASIS |= {"##": "correlator correlation corr expectation", "##_total": "total"}
COINCIDENCES = {"xx": "dd da ad aa", "yy": "rr rl lr ll", "zz": "hh hv vh vv"}
_OTHER_NAMES = {
    "f0": "f fid fidelity " + _each("raw link pair bell state entanglement", "fidelity"),
    "f0_sd": _each("f0 f fid fidelity", "sd std stdev stddev stderr sem sigma err unc uncertainty"),
    "bell": "bellweights",
    "loss_db": "loss losses linkloss channelloss totalloss attenuation",
    "t1_s": "t1 t1time relaxationtime",
    "t2_s": "t2 t2time coherence coherencetime dephasingtime",
    "p_meas": _each(_READOUT, _ERROR),
    "p_meas_0": "probmeas1prep0 " + _each(_READOUT, "error0 err0"),
    "p_meas_1": "probmeas0prep1 " + _each(_READOUT, "error1 err1"),
    "readout_fidelity": _each(_READOUT, "fidelity"),
    "up": "linkup isup online status linkstatus",
    "qber": "quantumbiterrorrate",
    "visibility": "vis",
    "hom_visibility": _both_ways("hom hongoumandel", "v vis visibility") + " indistinguishability",
    "transmittance": "transmission transmissivity",
    "key_rate": "skr " + _each("secret secure", "keyrate bitrate"),
    "alpha": "brightstatepopulation",
    "attempts": "nattempts numattempts trials",
    "heralds": "nheralds numheralds successes",
}
_OF_GATES = {"p#": "paulierror processinfidelity", "infidelity_#q": _ERROR, "fidelity_#q": "fidelity"}
for _kinds, _names, _noun in ((_GATES, _OF_GATES, "gate"), (_BASES, _BY_BASIS, "basis")):
    for (_kind, _own), (_name, _words) in product(_kinds.items(), _names.items()):
        _OTHER_NAMES[_name.replace("#", _kind)] = _both_ways(f"{_own} {_each(_own, _noun)}", _words)
_OUTCOMES = " ".join(COINCIDENCES.values()).split()
_OTHER_NAMES |= {basis: f"{_OTHER_NAMES[basis]} e{basis} c{basis}" for basis in BASES}
_OTHER_NAMES |= {two: _both_ways(two, "n c cc counts coinc coincidences") for two in _OUTCOMES}


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    units: Mapping[str, int] = field(default_factory=dict)
    """The first is the one that ``low``, ``high`` and ``convert`` are in."""
    low: float = 0.0
    high: float = 1.0
    percent_above: float = math.inf
    """With no unit stated, values from here to 100 look like percentages."""
    convert: Callable[[float], float] | None = None
    formula: str = ""
    """The key that it gives, and how, unless that is its own name."""

    @property
    def key(self) -> str:
        return self.formula.partition(" = ")[0] or self.name

    def scale(self, unit: str) -> "Quantity | None":
        """What gives the range and the conversion of its numbers in this unit, if it can have that."""
        scale = _IN_OTHER_UNITS.get((self, unit), self)
        return scale if unit in scale.units else None


def _loss_db(transmittance: float) -> float:
    return abs(10 * math.log10(transmittance)) if transmittance else math.inf


def _linear(name: str, formula: str, at_0: float, at_1: float, low: float = 0.0) -> Quantity:
    """A ratio that gives a chance along a straight line. One that gives 0 at 0 is an error, and so small."""
    span = 1.0 - 1.0 / at_0 if at_0 > 1.0 else low, 1.0 / max(at_1, 1.0), 20 if at_0 else 0.2
    return Quantity(name, _RATIO, *span, lambda value: round(at_0 + (at_1 - at_0) * value, 15), formula)


LOSS = Quantity("loss_db", {"db": 0}, high=MAX_LOSS_DB)
T2 = Quantity("t2_s", SECONDS, 1e-15, 1e9)
TRANSMITTANCE = Quantity("transmittance", _RATIO, 0.0, 1.0, 1.0, _loss_db, "loss_db = -10 log10 T")
KEY_RATE, UP, BELL = Quantity("key_rate", {"bps": 0}), Quantity("up"), Quantity("bell")
TALLIES = [*map(Quantity, ("attempts", "heralds", *_each("xx yy zz", "_same _total").split(), *_OUTCOMES))]
"""Whole numbers."""
COUNTS = [Quantity(f"counts_{basis}") for basis in BASES]
"""Both numbers of a basis in one cell, as JSON has them."""

_PAULI_ERROR = {1: 1.5, 2: 1.25}  # Over the average infidelity, by qubits: (d + 1) / d in d dimensions.
_AVERAGE = "p{0} = {1} r, for an average infidelity r (for a Pauli error, see --map COLUMN=p{0})"
QUANTITIES = (
    Quantity("f0", _RATIO, percent_above=20),
    *(BELL, LOSS, Quantity("t1_s", SECONDS, T2.low, T2.high), T2, UP, TRANSMITTANCE, KEY_RATE),
    *(Quantity(name, _RATIO, percent_above=0.2) for name in ("p1", "p2", "p_meas", "p_meas_0", "p_meas_1")),
    *(_linear(f"infidelity_{n}q", _AVERAGE.format(n, k), 0.0, k) for n, k in _PAULI_ERROR.items()),
    *(_linear(f"fidelity_{n}q", f"p{n} = {k} (1 - F)", k, 0.0) for n, k in _PAULI_ERROR.items()),
    *(_linear(f"readout_fidelity{end}", f"p_meas{end} = 1 - F", 1.0, 0.0) for end in ("", "_0", "_1")),
    Quantity("qber", _RATIO, 0.0, 2 / 3, 0.25, formula="error_rate = QBER"),
    *(Quantity(name, _RATIO, percent_above=0.25) for name in ("f0_sd", *QBERS)),
    _linear("visibility", "error_rate = (1 - V) / 2", 0.5, 0.0),
    *(_linear(f"visibility_{basis}", f"qber_{basis} = (1 - V) / 2", 0.5, 0.0) for basis in _BASES),
    *(_linear(basis, "", 0.5, float(basis == "yy"), -1.0) for basis in BASES),  # Correlators, as Φ+'s QBERs.
    _linear("hom_visibility", "phase_error = (1 - V) / 2, with no other error: the best case", 0.5, 0.0),
    Quantity("alpha", _RATIO, 1e-6, 0.999, percent_above=1),
    *TALLIES,
    *COUNTS,
)

_SHARE_LOST = Quantity("", _RATIO, convert=lambda lost: _loss_db(1 - lost))
_IN_OTHER_UNITS = {
    (LOSS, "fraction"): _SHARE_LOST,
    (LOSS, "%"): _SHARE_LOST,
    (TRANSMITTANCE, "db"): Quantity("", LOSS.units, -MAX_LOSS_DB, 0, convert=abs),
}


def squash(text: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return "".join(WORD.findall(_ODD_PREFIX.sub("?", tidy(text).casefold()).replace("μ", "u")))


def find_unit(text: str) -> str | None:
    return _UNITS.get(squash(text))


def _spellings(quantity: Quantity) -> Iterator[tuple[str, str | None]]:
    """Its names, alone and with each unit that it may have."""
    for name in (squash(quantity.name), *_OTHER_NAMES.get(quantity.name, "").split()):
        yield name, None
        for text, unit in _UNITS.items():
            if quantity.scale(unit.removeprefix("?")) and not text.isdigit():
                yield from ((name + text, unit), (f"{name}in{text}", unit))


_BY_SPELLING = {text: (one, unit) for one in QUANTITIES for text, unit in _spellings(one)}


def find_quantity(text: str) -> tuple[Quantity, str | None] | None:
    """The quantity and unit that a name such as ``T2_ms`` or ``Loss in dB`` states."""
    return _BY_SPELLING.get(squash(text))
