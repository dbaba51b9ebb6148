"""What a log may measure, under which names and in which units, and how each becomes telemetry."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from apcd.core.belief.counts import BASES
from apcd.core.network.link import MAX_LOSS_DB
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


_ERROR = "error errors err errorrate"
_OTHER_NAMES = {
    "f0": "f fid fidelity " + _each("raw link pair bell state entanglement", "fidelity"),
    "f0_sd": _each("f0 f fid fidelity", "sd std stdev stddev stderr sem sigma err unc uncertainty"),
    "bell": "bellweights",
    "loss_db": "loss losses linkloss channelloss totalloss attenuation",
    "t2_s": "t2 t2time coherence coherencetime dephasingtime",
    "p1": _each("1q 1qgate onequbit onequbitgate singlequbit singlequbitgate", _ERROR),
    "p2": _each("2q 2qgate twoqubit twoqubitgate cnot cx cz", _ERROR),
    "p_meas": _each("readout measurement meas readoutassignment spam statepreparationandmeasurement", _ERROR),
    "up": "linkup isup online status linkstatus",
    "qber": "quantumbiterrorrate",
    "visibility": "vis",
    "transmittance": "transmission transmissivity",
    "key_rate": "skr " + _each("secret secure", "keyrate bitrate"),
    "alpha": "brightstatepopulation",
    "attempts": "nattempts numattempts trials",
    "heralds": "nheralds numheralds successes",
} | {f"{basis}_{part}": f"{part}{basis} counts{basis}{part}" for basis in BASES for part in ("same", "total")}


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

    @property
    def key(self) -> str:
        """The telemetry key that it gives."""
        return self.formula.partition(" = ")[0] or self.name.removeprefix("counts_")

    def scale(self, unit: str) -> "Quantity | None":
        """What gives the range and the conversion of its numbers in this unit, if it can have that."""
        scale = _IN_OTHER_UNITS.get((self, unit), self)
        return scale if unit in scale.units else None


def _loss_db(transmittance: float) -> float:
    return abs(10 * math.log10(transmittance)) if transmittance else math.inf


def _werner(
    name: str, high: float, percent_above: float, f0: Callable[[float], float], formula: str
) -> Quantity:
    formula = f"f0 = {formula}, as for a Werner state"
    return Quantity(name, _RATIO, 0.0, high, percent_above, lambda value: round(f0(value), 15), formula)


LOSS = Quantity("loss_db", {"db": 0}, high=MAX_LOSS_DB)
T2 = Quantity("t2_s", SECONDS, 1e-15, 1e9)
QBER = _werner("qber", 2 / 3, 0.25, lambda qber: 1 - 1.5 * qber, "1 - 1.5 QBER")
TRANSMITTANCE = Quantity("transmittance", _RATIO, 0.0, 1.0, 1.0, _loss_db, "loss_db = -10 log10 T")
KEY_RATE, UP, BELL = Quantity("key_rate", {"bps": 0}), Quantity("up"), Quantity("bell")
TALLIES = [Quantity(name) for name in ("attempts", "heralds", *_each("xx yy zz", "_same _total").split())]
"""Whole numbers."""
COUNTS = [Quantity(f"counts_{basis}") for basis in BASES]
"""Both numbers of a basis in one cell, as JSON has them."""

QUANTITIES = (
    Quantity("f0", _RATIO, percent_above=20),
    BELL,
    LOSS,
    T2,
    *(Quantity(name, _RATIO, percent_above=0.2) for name in ("p1", "p2", "p_meas")),
    UP,
    QBER,
    _werner("visibility", 1.0, 20, lambda visibility: (1 + 3 * visibility) / 4, "(1 + 3 V) / 4"),
    TRANSMITTANCE,
    KEY_RATE,
    Quantity("f0_sd", _RATIO, percent_above=0.25),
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
