"""Measurements that say a link is down by taking an impossibly good or bad value.

``OutageSigns`` marks them as a file is read. ``LinkStates`` turns the marks into ``up`` once the samples
of all files are in time order, for only then is it known which outage a value ends.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from apcd.core.network.link import MAX_LOSS_DB
from apcd.tools.logs.text.notes import Notes
from apcd.trace_file import Sample

RAW_KEYS = frozenset({"qber", "key_rate", "transmittance"})
"""Under these keys stand f0, whether there is any key, and loss_db. Once marked, whether the link works."""

_NEEDS_LIGHT = frozenset({"f0", "bell", "loss_db", "counts"})


@dataclass(slots=True)
class _Moment:
    ts: float
    has_key: bool | None = None
    zero_qber_line: int | None = None


class OutageSigns:
    """A link's QBER and key rate may come in one row, or in two with the same time."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._latest: dict[str, _Moment] = {}

    def mark(self, line: int, ts: float, link: str, values: dict[str, Any]) -> None:
        has_key = values.get("key_rate")
        if (works := self._settle_qber(line, ts, link, values)) is not None:
            values["qber"] = works
        elif has_key:
            values["key_rate"] = True
        if values.get("loss_db") == math.inf:
            self._notes.remark("an infinite loss is read as an outage")
            values["transmittance"] = values.pop("loss_db")
        if (loss_db := values.get("transmittance")) is not None:
            values["transmittance"] = loss_db <= MAX_LOSS_DB
            if loss_db <= MAX_LOSS_DB:
                values["loss_db"] = loss_db

    def finish(self) -> None:
        for moment in self._latest.values():
            self._report_unsettled(moment)

    def _settle_qber(self, line: int, ts: float, link: str, values: dict[str, Any]) -> bool | None:
        moment = self._latest.get(link)
        if moment is None or moment.ts != ts or ("qber" in values and "key_rate" in values):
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
        values.setdefault("f0", f0)
        return True

    def _report_unsettled(self, moment: _Moment | None) -> None:
        if moment and moment.zero_qber_line is not None:
            why = "a zero QBER with no key rate may be an outage (see --map COLUMN=key_rate)"
            self._notes.skip(moment.zero_qber_line, "cell", why)


class LinkStates:
    """A logged outage lasts until a logged ``up``. An inferred one also ends at an ordinary value."""

    def __init__(self) -> None:
        self._logged_up: dict[str, bool] = {}
        self._last_given: dict[str, bool] = {}
        self._signs: dict[str, dict[str, float]] = {}
        """Of each link in an inferred outage, the measurements that show it, and when each last did."""

    def settled(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """The samples with ``up`` in place of their marks, unless that leaves nothing."""
        signs, is_unmarked = self._signs, RAW_KEYS.isdisjoint
        for sample in samples:
            link, values = sample.link, sample.values
            if "up" in values:
                self._logged_up[link] = self._last_given[link] = values["up"]
            if (link in signs and sample.kind == "link") or not is_unmarked(values):
                self._settle(sample.ts, link, values)
                if not values:
                    continue
            yield sample

    def _settle(self, ts: float, link: str, values: dict[str, Any]) -> None:
        marks = {}
        for key in RAW_KEYS:
            if key in values:
                marks[key] = values.pop(key)
        shows_outage = False in marks.values()
        if shows_outage or link in self._signs:
            self._update_signs(ts, link, marks, values)
        up = link not in self._signs and self._logged_up.get(link, True)
        if shows_outage or "up" in values or up is not self._last_given.get(link):
            values["up"] = self._last_given[link] = up

    def _update_signs(self, ts: float, link: str, marks: dict[str, bool], values: dict[str, Any]) -> None:
        signs = self._signs.pop(link, {})
        if any(marks.values()) or values.get("up") or not _NEEDS_LIGHT.isdisjoint(values):
            # Other values of the outage's own moment do not end it.
            signs = {key: at for key, at in signs.items() if at == ts and key not in marks}
        signs |= {key: ts for key, works in marks.items() if not works}
        if signs:
            self._signs[link] = signs
