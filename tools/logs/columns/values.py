"""A column of measurements, read as telemetry values."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

from apcd.core.engine.estimation.sample import checked_sample
from apcd.tools.logs.columns import quantities
from apcd.tools.logs.columns.column import Column
from apcd.tools.logs.columns.quantities import LOSS, SECONDS, T2, TRANSMITTANCE, Quantity, find_unit
from apcd.tools.logs.columns.survey import MAYBE_THOUSANDS, NUMBER_AND_UNIT, Survey, evident_mark
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Unreadable

_NO_DATA = {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NO_DATA |= {"nil", "nd", "n.d.", "no data", "nodata", "no_data", "missing", "<na>"}
_STATES = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "up", "on", "ok", "online"), True)
_STATES |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "down", "off", "offline", "outage"), False)
# Not "0.93 ± 2%" or "1.2 ± 0.1e-3", where the ending may or may not belong to the value too.
_UNCERTAINTY = re.compile(r"(?<=\d)(\(\d+\)|\s*(±|\+/?-)\s*\d+([.,]\d+)?(?=\s*[a-df-zμ]*$))", re.IGNORECASE)
_INFINITY = re.compile(r"(?i)\+?(-?)(inf|infinity|∞) ?(db)?")
_SIGN_OF_NO_LIGHT = {LOSS: "", TRANSMITTANCE: "-"}

CellReader = Callable[[str], Any]
"""Gives None for a cell with no data, and raises ``Unreadable`` for a bad one."""


def cell_reader(column: Column, quantity: Quantity, survey: Survey) -> CellReader:
    others: dict[Quantity, CellReader] = {
        quantities.UP: partial(_state, column),
        quantities.BELL: _bell,
        quantities.KEY_RATE: _has_key,
        **dict.fromkeys(quantities.TALLIES, _tally),
        **dict.fromkeys(quantities.COUNTS, _counts),
    }
    if read := others.get(quantity):
        return lambda cell: None if is_blank(cell) else read(tidy(cell))
    if quantity is T2 and "*" in column.name:
        survey.notes.remark(f"column {column.label} is read as T2")
    return _Numbers(column, quantity, survey).read


def has_uncertainty(cell: str) -> bool:
    return bool(_UNCERTAINTY.search(cell))


def read_uncertainty(read: CellReader, cell: str) -> float | None:
    """Of a fidelity such as ``0.93 ± 0.02`` or ``93(2)%``. ``read`` knows its unit and formula."""
    if (found := _UNCERTAINTY.search(tidy(cell))) and (number := _number_in(cell)):
        with suppress(Unreadable, ArithmeticError):
            value = Decimal(number[1].replace(",", "."))
            error = Decimal(re.sub(r"[^\d.]", "", found[0].replace(",", ".")))
            if found[0].startswith("("):  # It counts in the last digit.
                error = error.scaleb(int(value.as_tuple().exponent))
            # Every formula is linear, and half of a value in range is in range too.
            half = read(f"{value / 2:.12f}{number[2] or ''}{number[3]}")
            return min(round(abs(read(cell) - half) * float(2 * error / value), 12), 1.0)
    return None


class _Numbers:
    def __init__(self, column: Column, quantity: Quantity, survey: Survey) -> None:
        self._column, self._quantity, self._survey = column, quantity, survey
        self._unit = ""
        self._low, self._high, self._exponent = 1.0, 0.0, ""  # Nothing is in range until the unit is settled.
        self._convert = quantity.convert
        # Only a time can run into thousands. A mark is crossed off once it is known to be the decimal one.
        self._is_time = quantity.units is SECONDS
        self._doubtful_marks = {".", ","} if self._is_time else set()

    def read(self, cell: str) -> float | None:
        """The quick way, for plain numbers in range."""
        if cell in _NO_DATA:
            return None
        try:
            value = float(cell.replace(",", ".") + self._exponent)
        except ValueError:
            return self._read_carefully(cell)
        may_be_thousands = (
            self._doubtful_marks and cell[0] != "0" and cell.rstrip()[-4:-3] in self._doubtful_marks
        )
        if not self._low <= value <= self._high or "_" in cell or may_be_thousands:
            return self._read_carefully(cell)
        return self._convert(value) if self._convert else value

    def _read_carefully(self, cell: str) -> float | None:
        quantity = self._quantity
        if is_blank(cell):
            return None
        if (infinity := _INFINITY.fullmatch(tidy(cell))) and infinity[1] == _SIGN_OF_NO_LIGHT.get(quantity):
            return math.inf
        if not (match := _number_in(cell)):
            raise Unreadable("not a number")
        number = self._decimal(match)
        if not (match[3] or self._unit):
            self._unit = self._likely_unit(match)
        if not (scale := quantity.scale(unit := find_unit(match[3] or self._unit) or "")):
            raise Unreadable(f"not a unit of {quantity.name}")
        power = scale.units[unit]
        if not match[3]:
            self._low, self._high, self._convert = scale.low, scale.high, scale.convert
            self._exponent = f"e{power}" if power else ""
        if scale.formula and scale.convert:
            self._survey.notes.remark(f"{quantity.name} is converted by {scale.formula}")
        value = float(number.scaleb(power))
        if not scale.low <= value <= scale.high:
            hint = f" (for a transmission in dB, --map {self._column.option('transmittance')})"
            span = f"not from {scale.low / 10**power:g} to {scale.high / 10**power:g}"
            raise Unreadable(span + hint * (quantity is LOSS and value < 0))
        return scale.convert(value) if scale.convert else value

    def _decimal(self, match: re.Match[str]) -> Decimal:
        digits, mark = match[1], evident_mark(match[1])
        if MAYBE_THOUSANDS.fullmatch(digits):
            mark = self._survey.decimal_mark(digits, self._column) if self._is_time else digits[-4]
            self._doubtful_marks.discard(mark)
        return Decimal(re.sub(rf"[^-+\d{mark}]", "", digits).replace(",", ".") + (match[2] or ""))

    def _likely_unit(self, first: re.Match[str]) -> str:
        """The stated unit, or the only one that the numbers allow."""
        column, quantity, stated = self._column, self._quantity, self._column.meaning.unit
        if stated and (stated != "%" or column.meaning.unit_is_certain):
            return stated
        if self._is_time:
            raise column.unit_doubt("has no unit", "s", "ms or us")
        matches = [first, *map(_number_in, self._survey.first_cells(column))]
        numbers = [n for match in matches if match and not match[3] and (n := float(self._decimal(match)))]
        if stated:
            if 1 < quantity.percent_above < math.inf and max(numbers, default=2) <= 1:
                raise column.unit_doubt(
                    f"says percent, but has values such as {numbers[0]:g}", "fraction", "%"
                )
            return stated
        is_negative = 2 * sum(number < 0 for number in numbers) > len(numbers)  # Only decibels can be.
        if quantity is LOSS or (quantity is TRANSMITTANCE and is_negative):
            if max(numbers, default=0) <= 1 and not is_negative:
                raise column.unit_doubt("has no unit", "dB", "fraction or %")
            self._survey.notes.remark(f"column {column.label} has no unit, and is read in dB")
            return "db"
        least = max(quantity.percent_above, 1 if column.name == quantity.key else 0)
        large = [number for number in numbers if least < number <= 100]
        if large and 3 * len(large) >= len(numbers):
            raise column.unit_doubt(f"has values such as {large[0]:g}, which may be percent", "%", "fraction")
        if quantity.percent_above <= 1 and column.name != quantity.key:
            self._survey.notes.remark(f"{quantity.name} has no unit, and is read as a fraction")
        return "fraction"


def _number_in(cell: str) -> re.Match[str] | None:
    """Its digits, its exponent and its unit, without any uncertainty."""
    match = NUMBER_AND_UNIT.fullmatch(_UNCERTAINTY.sub("", tidy(cell)))
    return match if match and evident_mark(match[1]) else None


def is_number(cell: str) -> bool:
    return bool((match := _number_in(cell)) and (not match[3] or find_unit(match[3])))


def is_blank(cell: str) -> bool:
    return tidy(cell).casefold() in _NO_DATA


def _state(column: Column, text: str) -> bool:
    if (state := _STATES.get(text.casefold())) is None:
        raise Unreadable("neither up nor down")
    if text[0].isdigit() and "status" in column.name.casefold() and not column.meaning.is_mapped:
        advice = f"--map {column.option('up')} if 1 means up, or else --map {column.option('ignore')}"
        raise column.doubt("is a status, in which 0 may mean down or no error", advice)
    return state


def _has_key(text: str) -> bool:
    """Only whether a key rate is zero matters, so its unit and decimal mark do not."""
    if not (match := NUMBER_AND_UNIT.fullmatch(text)):
        raise Unreadable("not a number")
    return bool(match[1].strip("+-0., '")) and not match[1].startswith("-")


def _tally(text: str) -> int:
    with suppress(ValueError):
        if (
            0 <= (count := float(re.sub(r"(?<=\d)[,' _](?=\d{3}\b)", "", text))) <= 1e18
            and count.is_integer()
        ):
            return int(count)
    raise Unreadable("not a count")


def _counts(text: str) -> list[int]:
    if not (match := re.fullmatch(r"[\[(]?(\d{1,18})[ ,;/]+(\d{1,18})[\])]?", text)):
        raise Unreadable("not two counts, [same, total]")
    return [int(match[1]), int(match[2])]


def _bell(text: str) -> list[float]:
    try:
        weights = [float(part.strip("'\"")) for part in re.split(r"[\s,;|]+", text.strip("[]() "))]
        checked_sample({"bell": weights})
    except ValueError:
        raise Unreadable("not four weights that sum to 1") from None
    return weights
