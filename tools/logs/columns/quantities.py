"""What a log may measure, under which names and in which units, and how each becomes telemetry."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from apcd.core.engine.estimation.counts import BASES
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


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    key: str
    """The telemetry key that it gives."""
    spellings: str
    units: Mapping[str, int]
    """The first is the one that ``low``, ``high`` and ``convert`` are in."""
    low: float = 0.0
    high: float = 1.0
    percent_above: float = math.inf
    """With no unit stated, values from here to 100 look like percentages."""
    convert: Callable[[float], float] | None = None
    formula: str = ""


def _loss_db(transmittance: float) -> float:
    return abs(10 * math.log10(transmittance)) if transmittance else math.inf


def _error_rate(key: str, spellings: str) -> Quantity:
    stems = spellings.split()
    names = [stem + ending for stem in stems for ending in ("error", "errors", "err", "errorrate")]
    return Quantity(key, key, " ".join(names), _RATIO, percent_above=0.2)


F0 = Quantity(
    "f0",
    "f0",
    "f fid fidelity rawfidelity linkfidelity pairfidelity bellfidelity statefidelity entanglementfidelity",
    _RATIO,
    percent_above=20,
)
LOSS = Quantity(
    "loss_db",
    "loss_db",
    "loss losses linkloss channelloss totalloss attenuation",
    {"db": 0},
    high=MAX_LOSS_DB,
)
T2 = Quantity("t2_s", "t2_s", "t2 t2time coherence coherencetime dephasingtime", SECONDS, 1e-15, 1e9)
QBER = Quantity(
    "qber",
    "f0",
    "quantumbiterrorrate",
    _RATIO,
    high=2 / 3,
    percent_above=0.25,
    convert=lambda qber: round(1 - 1.5 * qber, 15),
    formula="f0 = 1 - 1.5 QBER, as for a Werner state",
)
VISIBILITY = Quantity(
    "visibility",
    "f0",
    "vis",
    _RATIO,
    percent_above=20,
    convert=lambda visibility: round((1 + 3 * visibility) / 4, 15),
    formula="f0 = (1 + 3 V) / 4, as for a Werner state",
)
TRANSMITTANCE = Quantity(
    "transmittance",
    "loss_db",
    "transmission transmissivity",
    _RATIO,
    percent_above=1,
    convert=_loss_db,
    formula="loss_db = -10 log10 T",
)
KEY_RATE = Quantity(
    "key_rate", "key_rate", "skr secretkeyrate securekeyrate secretbitrate securebitrate", {"bps": 0}
)
UP = Quantity("up", "up", "linkup isup online status linkstatus", {})
BELL = Quantity("bell", "bell", "bellweights", {})
F0_SD = Quantity(
    "f0_sd",
    "f0_sd",
    " ".join(
        name + ending
        for name in ("f0", "f", "fid", "fidelity")
        for ending in ("sd", "std", "stdev", "stddev", "stderr", "sem", "sigma", "err", "unc", "uncertainty")
    ),
    _RATIO,
    percent_above=0.25,
)
ALPHA = Quantity("alpha", "alpha", "brightstatepopulation", _RATIO, 1e-6, 0.999, percent_above=1)
TALLIES = (
    Quantity("attempts", "attempts", "nattempts numattempts trials", {}),
    Quantity("heralds", "heralds", "nheralds numheralds successes", {}),
    *(
        Quantity(f"{basis}_{part}", f"{basis}_{part}", f"{part}{basis} counts{basis}{part}", {})
        for basis in BASES
        for part in ("same", "total")
    ),
)
"""Whole numbers."""
COUNTS = tuple(Quantity(f"counts_{basis}", basis, "", {}) for basis in BASES)
"""Both numbers of a basis in one cell, as JSON has them."""

QUANTITIES = (
    F0,
    BELL,
    LOSS,
    T2,
    _error_rate("p1", "1q 1qgate onequbit onequbitgate singlequbit singlequbitgate"),
    _error_rate("p2", "2q 2qgate twoqubit twoqubitgate cnot cx cz"),
    _error_rate("p_meas", "readout measurement meas readoutassignment spam statepreparationandmeasurement"),
    UP,
    QBER,
    VISIBILITY,
    TRANSMITTANCE,
    KEY_RATE,
    F0_SD,
    ALPHA,
    *TALLIES,
    *COUNTS,
)

_IN_OTHER_UNITS = {
    (LOSS, "fraction"): (TRANSMITTANCE, lambda lost: _loss_db(1 - lost)),
    (LOSS, "%"): (TRANSMITTANCE, lambda lost: _loss_db(1 - lost)),
    (TRANSMITTANCE, "db"): (Quantity("", "", "", LOSS.units, -MAX_LOSS_DB, 0), abs),
}


@dataclass(frozen=True)
class Scale:
    """How the numbers of one quantity in one unit are read."""

    power: int
    low: float
    high: float
    convert: Callable[[float], float] | None


def scale_of(quantity: Quantity, unit: str) -> Scale | None:
    """None if the quantity is not measured in that unit."""
    like, convert = _IN_OTHER_UNITS.get((quantity, unit), (quantity, quantity.convert))
    return Scale(like.units[unit], like.low, like.high, convert) if unit in like.units else None


def squash(text: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return "".join(WORD.findall(_ODD_PREFIX.sub("?", tidy(text).casefold()).replace("μ", "u")))


def find_unit(text: str) -> str | None:
    return _UNITS.get(squash(text))


def _spellings(quantity: Quantity) -> Iterator[tuple[str, str | None]]:
    """Its names, alone and with each unit that it may have."""
    for name in (squash(quantity.name), *quantity.spellings.split()):
        yield name, None
        for text, unit in _UNITS.items():
            if scale_of(quantity, unit.removeprefix("?")) and not text.isdigit():
                yield from ((name + text, unit), (f"{name}in{text}", unit))


_BY_SPELLING = {text: (one, unit) for one in QUANTITIES for text, unit in _spellings(one)}


def find_quantity(text: str) -> tuple[Quantity, str | None] | None:
    """The quantity and unit that a name such as ``T2_ms`` or ``Loss in dB`` states."""
    return _BY_SPELLING.get(squash(text))
