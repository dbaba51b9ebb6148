"""What a user may say about a log that the log does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from apcd.core.validation.errors import InputError
from apcd.tools.logs.text.dates import ORDERS, find_zone


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Each field is the command-line option of the same name, and holds for every file read."""

    link: str | None = None
    metric: str | None = None
    map: Mapping[str, str] = field(default_factory=dict)
    unit: Mapping[str, str] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: str | None = None
    strict: bool = False
    skipped: Path | None = None
    interval: float | None = None

    def __post_init__(self) -> None:
        if self.interval is not None and not 1e-6 <= self.interval <= 1e7:
            raise InputError(f"--interval must be from 1e-06 to 1e+07 seconds, not {self.interval:g}")
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"--date-order must be one of {', '.join(ORDERS)}, not {self.date_order!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal must be point or comma, not {self.decimal!r}")
        if self.timezone is not None and not find_zone(self.timezone):
            raise InputError(
                f"--timezone must be UTC, a place such as Europe/Berlin or an offset such as +02:00, "
                f"not {self.timezone!r}"
            )
        separator = "tab" if self.separator is None else self.separator
        if separator not in ("tab", "\\t", "space") and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(f"--separator must be one character, tab or space, not {separator!r}")
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding: {self.encoding!r} is not known; try cp1252 or utf-16") from None
