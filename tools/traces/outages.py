"""Measurements that say a link is down by taking an impossibly good or bad value."""

from dataclasses import dataclass
from typing import Any

from apcd.core.link import MAX_LOSS_DB
from apcd.tools.traces.notes import Notes

RAW_KEYS = frozenset({"qber", "key_rate", "transmittance"})
"""What ``Outages.settle`` replaces. Under these keys stand f0, whether there is any key, and loss_db."""


@dataclass
class _Moment:
    ts: float
    has_key: bool | None = None
    zero_qber_line: int | None = None


class Outages:
    """A link's QBER and key rate may come in one row, or in two with the same time."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._latest: dict[str, _Moment] = {}

    def settle(self, line: int, ts: float, link: str, values: dict[str, Any]) -> None:
        up = self._settle_qber(line, ts, link, values)
        if (loss_db := values.pop("transmittance", None)) is not None:
            up = up is not False and loss_db <= MAX_LOSS_DB
            if loss_db <= MAX_LOSS_DB:
                values["loss_db"] = loss_db
        if up is not None:
            values["up"] = up and values.get("up", True)

    def finish(self) -> None:
        for moment in self._latest.values():
            self._report_unsettled(moment)

    def _settle_qber(self, line: int, ts: float, link: str, values: dict[str, Any]) -> bool | None:
        moment = self._latest.get(link)
        if moment is None or moment.ts != ts or {"qber", "key_rate"} <= values.keys():
            self._report_unsettled(moment)
            moment = self._latest[link] = _Moment(ts)
        moment.has_key = values.pop("key_rate", moment.has_key)
        f0 = values.pop("qber", None)
        if f0 == 1:
            moment.zero_qber_line, f0 = line, None
        if moment.zero_qber_line is not None and moment.has_key is not None:
            moment.zero_qber_line = None
            if not moment.has_key:
                self._notes.remark("a zero QBER with a zero key rate is read as an outage")
                values.pop("f0", None)
                return False
            f0 = 1.0
        if f0 is None:
            return None
        if "bell" not in values:
            values.setdefault("f0", f0)
        return True

    def _report_unsettled(self, moment: _Moment | None) -> None:
        if moment and moment.zero_qber_line is not None:
            why = "a zero QBER with no key rate may be an outage (see --map COLUMN=key_rate)"
            self._notes.skip(moment.zero_qber_line, "cell", why)
