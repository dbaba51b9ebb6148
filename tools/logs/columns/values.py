"""A column of measurements, read as telemetry values."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from shlex import quote
from typing import Any

from apcd.core.engine.estimation.sample import checked_sample
from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.decimal_mark import MAYBE_THOUSANDS, NUMBER_AND_UNIT, DecimalMark, evident_mark
from apcd.tools.logs.columns.headings import Meaning
from apcd.tools.logs.columns.quantities import (
    BELL,
    COUNTS,
    GARBLED_SECONDS,
    KEY_RATE,
    LOSS,
    T2,
    TALLIES,
    TRANSMITTANCE,
    UP,
    Quantity,
    Scale,
    find_unit,
    scale_of,
)
from apcd.tools.logs.columns.rows import Survey
from apcd.tools.logs.text.lines import is_typable, tidy
from apcd.tools.logs.text.notes import Notes, Unreadable, quoted

_NO_DATA = {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NO_DATA |= {"nil", "nd", "n.d.", "no data", "nodata", "no_data", "missing", "<na>"}
_STATES = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "up", "on", "ok", "online"), True)
_STATES |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "down", "off", "offline", "outage"), False)
# Not "0.93 ± 2%" or "1.2 ± 0.1e-3", where the ending may or may not belong to the value too.
_UNCERTAINTY = re.compile(r"(?<=\d)(\(\d+\)|\s*(±|\+/?-)\s*\d+([.,]\d+)?(?=\s*[a-df-zμ]*$))", re.IGNORECASE)
_NO_LIGHT = {
    quantity: re.compile(rf"(?i){sign}(inf|infinity|∞) ?(db)?")
    for quantity, sign in ((LOSS, r"\+?"), (TRANSMITTANCE, "-"))
}

CellReader = Callable[[str], Any]
"""Gives None for a cell with no data, and raises ``Unreadable`` for a bad one."""


def cell_reader(name: str, meaning: Meaning, survey: Survey, mark: DecimalMark, notes: Notes) -> CellReader:
    special: dict[Quantity, CellReader] = {UP: _read_state, BELL: _read_bell, KEY_RATE: _read_has_key}
    special |= dict.fromkeys(TALLIES, _read_tally) | dict.fromkeys(COUNTS, _read_counts)
    assert meaning.quantity
    if meaning.quantity is UP and not meaning.is_mapped and "status" in name.casefold():
        return partial(_read_status, name)
    if meaning.quantity is T2 and "*" in name:
        notes.remark(f"column {quoted(name)} is read as T2")
    return (
        special.get(meaning.quantity) or _Numbers(name, meaning.quantity, meaning, survey, mark, notes).read
    )


def uncertainty_reader(name: str, read: CellReader, survey: Survey) -> CellReader | None:
    """For fidelities such as ``0.93 ± 0.02`` or ``93(2)%``. ``read`` knows its unit and formula."""
    if not any(_UNCERTAINTY.search(tidy(cell)) for cell in survey.first_cells(name)):
        return None

    def read_uncertainty(cell: str) -> float | None:
        found = _UNCERTAINTY.search(text := tidy(cell))
        number = found and NUMBER_AND_UNIT.fullmatch(_UNCERTAINTY.sub("", text))
        if not (found and number):
            return None
        with suppress(Unreadable, ArithmeticError):
            value = Decimal(number[1].replace(",", "."))
            error = Decimal(re.sub(r"[^\d.]", "", found[0].replace(",", ".")))
            if found[0].startswith("("):  # It counts in the last digit.
                error = error.scaleb(int(value.as_tuple().exponent))
            # Every formula is linear, and half of a value in range is in range too.
            half = read(f"{value / 2:.12f}{number[2] or ''}{number[3]}")
            return min(round(abs(read(cell) - half) * float(2 * error / value), 12), 1.0)
        return None

    return read_uncertainty


class _Numbers:
    def __init__(
        self, name: str, quantity: Quantity, meaning: Meaning, survey: Survey, mark: DecimalMark, notes: Notes
    ) -> None:
        self._name = name
        self._quantity = quantity
        self._meaning = meaning
        self._survey = survey
        self._mark = mark
        self._notes = notes
        self._scale: Scale | None = None
        self._low, self._high, self._exponent = 1.0, 0.0, ""  # Nothing is in range until the unit is settled.
        self._convert = quantity.convert
        # Only T2 can run into thousands. A mark is crossed off once it is known to be the decimal one.
        self._doubtful_marks = {".", ","} if quantity is T2 else set()

    def read(self, cell: str) -> float | None:
        """The quick way, for plain numbers in range."""
        if cell in _NO_DATA:
            return None
        try:
            value = float(cell.replace(",", ".") + self._exponent)
        except ValueError:
            return self._read_carefully(cell)
        if not self._low <= value <= self._high or "_" in cell:
            return self._read_carefully(cell)
        if self._doubtful_marks and cell[0] != "0" and cell.rstrip()[-4:-3] in self._doubtful_marks:
            return self._read_carefully(cell)
        return self._convert(value) if self._convert else value

    def _read_carefully(self, cell: str) -> float | None:
        if is_blank(cell):
            return None
        if self._quantity in _NO_LIGHT and _NO_LIGHT[self._quantity].fullmatch(tidy(cell)):
            return math.inf
        number, unit = self._split(cell)
        if not unit and not self._scale:
            self._settle_unit(number)
        scale = scale_of(self._quantity, self._unit_in_cell(unit)) if unit else self._scale
        if scale is None:
            raise Unreadable(f"not a unit of {self._quantity.name}")
        if self._quantity.formula and scale.convert is self._quantity.convert:
            self._notes.remark(f"{self._quantity.name} is converted by {self._quantity.formula}")
        value = float(number.scaleb(scale.power))
        if not scale.low <= value <= scale.high:
            low, high = (bound / 10**scale.power for bound in (scale.low, scale.high))
            is_gain = self._quantity is LOSS and value < 0
            hint = f" (for a transmission in dB, --map {quote(self._name + '=transmittance')})" * is_gain
            raise Unreadable(f"not from {low:g} to {high:g}{hint}")
        return scale.convert(value) if scale.convert else value

    def _unit_in_cell(self, text: str) -> str:
        unit = find_unit(text)
        if unit != GARBLED_SECONDS or self._quantity is not T2:
            return unit or ""
        if self._meaning.unit_is_certain or self._meaning.unit == "us":
            return str(self._meaning.unit)
        raise garbled_unit(self._name, T2.name)

    def _split(self, cell: str) -> tuple[Decimal, str]:
        match = NUMBER_AND_UNIT.fullmatch(_UNCERTAINTY.sub("", tidy(cell)))
        mark = match and evident_mark(match[1])
        if not match or not mark:
            raise Unreadable("not a number")
        if MAYBE_THOUSANDS.fullmatch(match[1]):
            mark = self._mark.of(match[1], self._name) if self._quantity is T2 else match[1][-4]
            self._doubtful_marks.discard(mark)
        digits = re.sub(rf"[^-+\d{mark}]", "", match[1]).replace(",", ".")
        return Decimal(digits + (match[2] or "")), match[3]

    def _settle_unit(self, number: Decimal) -> None:
        unit = self._meaning.unit
        if not self._meaning.unit_is_certain:
            numbers = [number, *self._plain_numbers(self._survey.first_cells(self._name))]
            unit = self._likely_unit([float(number) for number in numbers if number])
        scale = scale_of(self._quantity, unit or "")
        assert scale
        self._scale, self._low, self._high, self._convert = scale, scale.low, scale.high, scale.convert
        self._exponent = f"e{scale.power}" if scale.power else ""

    def _plain_numbers(self, cells: Iterable[str]) -> Iterable[Decimal]:
        for cell in cells:
            try:
                number, unit = self._split(cell)
            except Unreadable:
                continue
            if not unit:
                yield number

    def _likely_unit(self, numbers: list[float]) -> str:
        """The stated unit, or the only one that the numbers allow."""
        quantity, stated = self._quantity, self._meaning.unit
        if (
            stated == "%"
            and quantity.percent_above > 1
            and numbers
            and max(numbers) <= 1
            and quantity is not LOSS
        ):
            raise self._doubt(f"says percent, but has values such as {numbers[0]:g}", "fraction", "%")
        if stated == GARBLED_SECONDS:
            raise garbled_unit(self._name, T2.name)
        if stated:
            return stated
        if quantity is T2:
            raise self._doubt("has no unit", "s", "ms", "us")
        is_negative = 2 * sum(number < 0 for number in numbers) > len(numbers)  # Only decibels can be.
        if quantity is LOSS or (quantity is TRANSMITTANCE and is_negative):
            if max(numbers, default=0) <= 1 and not is_negative:
                raise self._doubt("has no unit", "dB", "fraction", "%")
            self._notes.remark(f"column {quoted(self._name)} has no unit, and is read in dB")
            return "db"
        least = max(quantity.percent_above, 1 if self._name == quantity.key else 0)
        large = [number for number in numbers if least < number <= 100]
        if large and 3 * len(large) >= len(numbers):
            raise self._doubt(f"has values such as {large[0]:g}, which may be percent", "%", "fraction")
        if quantity.percent_above <= 1 and self._name != quantity.key:
            self._notes.remark(f"{quantity.name} has no unit, and is read as a fraction")
        return "fraction"

    def _doubt(self, trouble: str, likeliest: str, *others: str) -> InputError:
        option = quote(f"{self._name}={likeliest}")
        return InputError(
            f"column {quoted(self._name)} {trouble}: give --unit {option}, or {' or '.join(others)}"
        )


def garbled_unit(column: str, other_name: str) -> InputError:
    option = quote(f"{column if is_typable(column) else other_name}=us")
    return InputError(
        f"column {quoted(column)} has a unit whose first letter is lost or not UTF-8: "
        f"give --unit {option} if it is μs, or the file's --encoding"
    )


def is_number(cell: str) -> bool:
    """Perhaps with an uncertainty and a unit, as a column of measurements may hold it."""
    match = NUMBER_AND_UNIT.fullmatch(_UNCERTAINTY.sub("", tidy(cell)))
    return bool(match and evident_mark(match[1]) and (not match[3] or find_unit(match[3])))


def starts_with_number(cell: str) -> bool:
    return bool(NUMBER_AND_UNIT.match(tidy(cell)))


def is_blank(cell: str) -> bool:
    return tidy(cell).casefold() in _NO_DATA


def _read_state(cell: str) -> bool | None:
    state = _STATES.get(tidy(cell).casefold())
    if state is None and not is_blank(cell):
        raise Unreadable("neither up nor down")
    return state


def _read_status(name: str, cell: str) -> bool | None:
    if tidy(cell) in ("0", "1", "0.0", "1.0"):
        raise InputError(
            f"column {quoted(name)}: a status of 0 may mean down, or no error: "
            f"give --map {quote(f'{name}=up')} if 1 means up, or else --map {quote(f'{name}=ignore')}"
        )
    return _read_state(cell)


def _read_has_key(cell: str) -> bool | None:
    """Only whether a key rate is zero matters, so its unit and decimal mark do not."""
    if match := NUMBER_AND_UNIT.fullmatch(tidy(cell)):
        return bool(match[1].strip("+-0., '")) and not match[1].startswith("-")
    if is_blank(cell):
        return None
    raise Unreadable("not a number")


def _read_tally(cell: str) -> int | None:
    if is_blank(cell):
        return None
    digits = re.sub(r"(?<=\d)[,' _](?=\d{3}\b)", "", tidy(cell))
    with suppress(ValueError):
        if 0 <= (count := float(digits)) <= 1e18 and count.is_integer():
            return int(count)
    raise Unreadable("not a count")


def _read_counts(cell: str) -> list[int] | None:
    if is_blank(cell):
        return None
    if not (match := re.fullmatch(r"[\[(]?(\d{1,18})[ ,;/]+(\d{1,18})[\])]?", tidy(cell))):
        raise Unreadable("not two counts, [same, total]")
    return [int(match[1]), int(match[2])]


def _read_bell(cell: str) -> list[float] | None:
    if is_blank(cell):
        return None
    try:
        weights = [float(part.strip("'\"")) for part in re.split(r"[\s,;|]+", tidy(cell).strip("[]() "))]
        checked_sample({"bell": weights})
    except ValueError:
        raise Unreadable("not four weights that sum to 1") from None
    return weights
