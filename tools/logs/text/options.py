"""What a user may say about a log that the log does not say itself."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from apcd.errors import InputError
from apcd.tools.logs.text.dates import ORDERS, find_zone

METRIC_HELP = (
    "A metric is a telemetry key, qber, visibility (or _x, _y, _z), a correlator such as xx, coincidences "
    "such as hv, hom_visibility, infidelity_1q, fidelity_1q (or _2q), transmittance or key_rate."
)


def _option(form: str | None, text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"metavar": form, "help": text})


def _pairs(form: str, text: str) -> Any:
    return field(default_factory=dict, metadata={"metavar": form, "help": f"{text} Repeatable."})


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Each field is the command-line option of the same name, and holds for every file read."""

    link: str | None = _option("NAME", "The link, where the log names none.")
    metric: str | None = _option("METRIC", "What the columns hold, where they are named after links.")
    map: Mapping[str, str] = _pairs(
        "COLUMN=MEANING",
        "What a column holds: METRIC, LINK/METRIC, time, link, metric, value, unit or ignore; or year, "
        "month, hour, minute, second, am_pm or zone. " + METRIC_HELP,
    )
    unit: Mapping[str, str] = _pairs(
        "COLUMN=UNIT", "The unit of a column or metric: %, fraction, dB, s, ms..."
    )
    rename: Mapping[str, str] = _pairs("OLD=NEW", "The config's name for a link of the log.")
    date_order: str | None = _option("dmy|mdy|ymd", "How to read a date such as 01/02/03.")
    time_format: str | None = _option("FORMAT", "A strptime format for unusual times.")
    timezone: str | None = _option("ZONE", "Of times that name none: Europe/Berlin or +02:00. Default: UTC.")
    interval: float | None = _option("SECONDS", "Between the rows of a log that has no times.")
    decimal: str | None = _option("point|comma", "The decimal mark.")
    separator: str | None = _option("CHAR", "Between cells: a character, tab or space.")
    encoding: str | None = _option("NAME", "Such as cp1252.")
    header: str | None = _option("NAMES", "The column names, separated by commas, for a log that has none.")
    strict: bool = _option(None, "Stop at the first row or column that would be skipped.", False)
    skipped: Path | None = _option("FILE", "List every skipped row and cell in this file.")  # noqa: RUF009

    def __post_init__(self) -> None:
        if self.interval is not None and not 1e-6 <= self.interval <= 1e7:
            raise InputError(f"--interval must be from 1e-06 to 1e+07 seconds, not {self.interval:g}")
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"--date-order must be one of {', '.join(ORDERS)}, not {self.date_order!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal must be point or comma, not {self.decimal!r}")
        if self.timezone is not None and not find_zone(self.timezone):
            raise InputError(
                f"--timezone must be such as UTC, Europe/Berlin or +02:00, not {self.timezone!r}"
            )
        if not (self.separator is None or re.fullmatch(r'tab|\\t|space|[^"\r\n]', self.separator)):
            raise InputError(f"--separator must be one character, tab or space, not {self.separator!r}")
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding: {self.encoding!r} is not known; try cp1252 or utf-16") from None

    @property
    def names(self) -> list[str]:
        """Those of ``--header``."""
        return next(csv.reader([self.header or ""]), [])
